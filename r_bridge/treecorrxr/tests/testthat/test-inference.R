need_python()
strong <- simulate_lineages(0.95, seed = 1)

test_that("the test is an htest that set.seed repeats", {
  set.seed(1)
  run <- function() delta_theta_test(strong, model = "paper", n_resamples = 99, confidence = 0.9)
  test <- run()
  set.seed(1)
  expect_identical(run(), test)
  expect_s3_class(test, "htest")
  expect_equal(test$statistic, c(delta_theta = delta_theta(strong)$statistic))
  expect_equal(test$p.value, 0.01)
  expect_gt(test$null.value, test$conf.int[2])
  expect_output(print(test), "90 percent confidence interval")
  expect_identical(as.data.frame(test)$pvalue, test$p.value)
})

test_that("a test by group has a row per group, and finds either sign", {
  cells <- simulate_lineages(c(0.95, -0.95), lineages = 2, damping = "constant", seed = 1)
  table <- as.data.frame(delta_theta_test(cells, by = "lineage", n_resamples = 99, seed = 1))
  expect_identical(table$pvalue < 0.05, c(TRUE, TRUE))
})

test_that("generations may be the groups", {
  angles <- as.data.frame(delta_theta(strong, by = "generation"))
  expect_identical(angles$n_used, as.integer(c(0, 2^(1:6))))
  expect_equal(angles$delta_theta[7], delta_theta(strong, generations = 6)$delta_theta)
})

test_that("the fit of contrasts is their correlation through the origin", {
  case <- brownian()
  u <- ape::pic(case$a, case$phy)
  v <- ape::pic(case$b, case$phy)
  fit <- paper_fit(case$phy, case$a, case$b)
  expect_equal(fit$statistic, sum(u * v) / sqrt(sum(u^2) * sum(v^2)), tolerance = 1e-6)
  expect_true(fit$ci_low < fit$rho && fit$rho < fit$ci_high)
})

test_that("the fit and Pearson's r come with a table of generations", {
  fit <- paper_fit(strong)
  expect_equal(subset(fit$generations, generation > 0)$correlation, fit$rho^(1:6))
  expect_output(print(fit), "95 percent interval")
  steps <- subset(tree_increments(strong), node_generation == 6)
  last <- subset(pearson_increments(strong)$generations, generation == 6)
  expect_equal(last$r_generation, stats::cor(steps$x, steps$y))
})

test_that("two trees are compared by their fits", {
  weak <- simulate_lineages(0.3, seed = 2)
  test <- compare_correlations(strong, weak, "x", "y", model = "paper")
  expect_s3_class(test, "htest")
  fitted <- function(tree) paper_fit(tree, normalize = "generation")$rho
  rho <- c(rho_a = fitted(strong), rho_b = fitted(weak))
  expect_equal(test$estimate, rho)
  expect_lt(test$p.value, 0.05)
  expect_identical(test$data.name, "x and y in strong against weak")
  expect_error(compare_correlations(strong, weak, strong$x, strong$y), "both trees")
})

test_that("noise is fitted, or known from standard errors, or seen between individuals", {
  case <- brownian(150)
  truth <- pic_correlation(case$phy, case$a, case$b)
  d <- data.frame(species = rep(case$phy$tip.label, 4), se = 0.1)
  d$a <- case$a + stats::rnorm(600, sd = 0.1)
  d$b <- case$b + stats::rnorm(600, sd = 0.1)
  fit <- function(data, ...) fit_correlation(~ a + b, data = data, tree = case$phy, ...)
  plain <- fit(d[1:150, ], model = "paper")
  expect_lt(plain$conf.int[2], truth)
  all <- fit(d, individuals = TRUE)
  expect_lt(abs(all$rho - truth), 0.1)
  expect_output(print(all), "species' true values")
  known <- fit(d[1:150, ], errors = ~ se + I(se))
  expect_gt(known$rho, plain$rho + 0.15)
  expect_output(print(known), "noise_share_x")
  for (errors in list(c("se", "se"), list(d$se[1:150], "se"), c(0.1, 0.1), ~ se + 0.1)) {
    expect_equal(fit(d[1:150, ], errors = errors)$rho, known$rho)
  }
})

test_that("with no options the model suits the data, and the result says which it is", {
  noisy <- simulate_lineages(0.7, 6, n_obs = 20, damping = "constant", noise = 1, seed = 1)
  fit <- expect_silent(fit_correlation(~ x + y, noisy))
  expect_true(fit$ci_low < 0.7 && 0.7 < fit$ci_high)
  expect_lt(paper_fit(noisy, damping = "constant")$rho, 0.5)
  expect_identical(attr(fit, "settings")$model, "series")
  expect_output(print(fit), "rho is the correlation of the true steps")
  checks <- check_correlation(~ x + y, noisy)
  expect_true(checks["noise", "found"])
  expect_output(print(checks), "noise: .*Not found: ")
  expect_output(print(checks["found"]), "trend +FALSE")
})

test_that("a factor's second level counts as 1, and relatives take what follows the bar", {
  cells <- simulate_lineages(0.8, 4, lineages = 20, damping = "constant", seed = 1)
  cells$fate <- factor(cells$y > 0, labels = c("lived", "died"))
  expect_equal(fit_correlation(~ x + fate, cells)$rho, fit_correlation(~ x + I(y > 0), cells)$rho)
  cells$drift <- stats::rnorm(nrow(cells)) + 3 * cells$node_generation
  expect_gt(coef(correlate_relatives(~drift, cells))[["sisters"]], 0.6)
  expect_lt(abs(coef(correlate_relatives(~ drift | generation, cells))[["sisters"]]), 0.25)
})

test_that("relatives correlate as their pairs do", {
  cells <- simulate_lineages(0.5, 5, lineages = 6, seed = 1)
  mother <- match(cells$parent, cells$node)
  own <- function(a, b) stats::cor(a[mother], b, use = "complete.obs")
  expect_equal(coef(correlate_relatives(~x, cells))[["mother-daughter"]], own(cells$x, cells$x))
  both <- correlate_relatives(cells, "x", "y")
  expect_equal(coef(both)[["mother-daughter"]], own(cells$x, cells$y))
  expect_identical(rownames(confint(both)), as.data.frame(both)$relation)
  plot_relatives(~ abs(x), cells, file = file <- tempfile(fileext = ".svg"))
  expect_match(readLines(file), "cousins", all = FALSE)
})

test_that("a reverting fit has the matrix of the daughters' regression on their mothers", {
  cells <- simulate_lineages(0.5, 5, lineages = 30, damping = "constant", seed = 1)
  mother <- match(cells$parent, cells$node)
  set.seed(1)
  cells[c("x", "y")] <- stats::rnorm(2 * nrow(cells))
  for (k in order(cells$node_generation)[-(1:30)]) {
    cells$x[k] <- cells$x[k] + 0.5 * cells$x[mother[k]]
    cells$y[k] <- cells$y[k] + 0.8 * cells$x[mother[k]] + 0.2 * cells$y[mother[k]]
  }
  fit <- fit_correlation(~ x + y, cells, reverting = TRUE)
  slopes <- t(coef(lm(cbind(cells$x, cells$y) ~ cells$x[mother] + cells$y[mother]))[-1, ])
  expect_equal(unname(fit$inheritance), unname(slopes), tolerance = 0.05)
  expect_identical(dimnames(fit$inheritance_low), list(to = c("x", "y"), of = c("x", "y")))
  expect_equal(fit$half_life_x, log(0.5) / log(fit$inheritance["x", "x"]))
  expect_identical(nrow(as.data.frame(fit)), 1L)
  expect_output(print(fit), "inheritance:")
  cells$half <- cells$lineage < 15
  fits <- fit_correlation(~ x + y, cells, reverting = TRUE, damping = "constant", by = "half")
  expect_identical(dim(fits$inheritance), c(2L, 2L, 2L))
  cells$dose <- ifelse(cells$half, "low", "high")
  expect_output(print(check_correlation(~ x + y, cells, by = "dose")), "low:reverting: ")
  settings <- attr(fit, "settings")
  expect_identical(settings[c("reverting", "noise")], list(reverting = TRUE, noise = FALSE))
  expect_identical(settings$treecorr_version, format(utils::packageVersion("treecorrxr")))
})

test_that("a correlogram has a row for each lag and span, and its plot", {
  cells <- simulate_lineages(0.5, 5, lineages = 8, seed = 1)
  found <- correlogram(~ x + y, cells, lags = -1:1)
  mother <- match(cells$parent, cells$node)
  expect_equal(coef(found)[["1"]], cor(cells$x[mother], cells$y, use = "complete"))
  expect_named(as.data.frame(correlogram(~x, cells, lags = 1, span = 1:2))[1:2], c("span", "lag"))
  file <- tempfile(fileext = ".svg")
  plot(found, file = file)
  expect_match(readLines(file), "lag", ignore.case = TRUE, all = FALSE)
})

test_that("a course over the share of life is taken out with phase", {
  cells <- simulate_lineages(0, 5, n_obs = list(8, 24), lineages = 3, seed = 1)
  pulse <- 30 * sin(pi * stats::ave(cells$time, cells$node, FUN = function(t) t / max(t)))
  cells[c("x", "y")] <- cells[c("x", "y")] + pulse
  expect_gt(coef(pearson_increments(~ x + y, cells, division = FALSE)), 0.8)
  expect_lt(abs(coef(pearson_increments(~ x + y | phase, cells, division = FALSE))), 0.1)
})
