need_python()
strong <- simulate_lineages(0.95, seed = 1)

test_that("the test is an htest that set.seed repeats", {
  set.seed(1)
  test <- delta_theta_test(strong, "x", "y", n_resamples = 99, confidence = 0.9)
  set.seed(1)
  expect_identical(delta_theta_test(strong, "x", "y", n_resamples = 99, confidence = 0.9), test)
  expect_s3_class(test, "htest")
  expect_equal(test$statistic, c(delta_theta = delta_theta(strong)$statistic))
  expect_equal(test$p.value, 0.01)
  expect_gt(test$null.value, test$conf.int[2])
  expect_output(print(test), "90 percent confidence interval")
  expect_identical(as.data.frame(test)$pvalue, test$p.value)
})

test_that("a test by group has a row per group", {
  cells <- simulate_lineages(c(0.95, -0.95), lineages = 2, seed = 1)
  table <- as.data.frame(delta_theta_test(cells, by = "lineage", n_resamples = 99, seed = 1))
  expect_identical(table$pvalue < 0.05, c(TRUE, FALSE))
})

test_that("the fit of contrasts is their correlation through the origin", {
  case <- brownian()
  u <- ape::pic(case$a, case$phy)
  v <- ape::pic(case$b, case$phy)
  fit <- fit_correlation(case$phy, case$a, case$b)
  expect_equal(fit$statistic, sum(u * v) / sqrt(sum(u^2) * sum(v^2)), tolerance = 1e-6)
  expect_true(fit$ci_low < fit$rho && fit$rho < fit$ci_high)
})

test_that("the fit and Pearson's r come with a table of generations", {
  fit <- fit_correlation(strong)
  expect_equal(subset(fit$generations, generation > 0)$correlation, fit$rho^(1:6))
  expect_output(print(fit), "95 percent interval")
  steps <- subset(tree_increments(strong), node_generation == 6)
  last <- subset(pearson_increments(strong)$generations, generation == 6)
  expect_equal(last$r_generation, stats::cor(steps$x, steps$y))
})

test_that("two trees are compared by their fits", {
  weak <- simulate_lineages(0.3, seed = 2)
  test <- compare_correlations(strong, weak, "x", "y")
  expect_s3_class(test, "htest")
  fitted <- function(tree) fit_correlation(tree, normalize = "generation")$rho
  rho <- c(rho_a = fitted(strong), rho_b = fitted(weak))
  expect_equal(test$estimate, rho)
  expect_lt(test$p.value, 0.05)
  expect_identical(test$data.name, "x and y in strong against weak")
  expect_error(compare_correlations(strong, weak, strong$x, strong$y), "both trees")
})
