need_python()
case <- brownian()
cells <- simulate_lineages(c(0.9, 0.5), lineages = 2, seed = 1)
fit <- paper_fit(cells, "x", "y")
fits <- paper_fit(cells, "x", "y", by = "lineage")

test_that("coef, confint and nobs serve one result and many", {
  expect_identical(coef(fit), c(rho = fit$rho))
  expect_identical(coef(fits), fits$rho)
  expect_identical(confint(fit), rbind(rho = c("2.5 %" = fit$ci_low, "97.5 %" = fit$ci_high)))
  expect_identical(confint(fits, "1")[1, 2], fits$ci_high[["1"]])
  half <- paper_fit(cells, "x", "y", confidence = 0.5)
  expect_identical(confint(fit, level = 0.5), confint(half))
  expect_identical(c(nobs(fit), nobs(fits)), c(252L, 252L))
  expect_error(confint(delta_theta(cells)), "no interval")
  expect_error(confint(fit, level = 95), "level must")
})

test_that("another level is refused if the file has changed since", {
  path <- tempfile()
  stored <- paper_fit(write_store(cells, path))
  write_store(simulate_lineages(0.1, seed = 1), path, overwrite = TRUE)
  expect_error(confint(stored, level = 0.5), "have changed")
})

test_that("no output and no saved result has a URL's password or the storage options", {
  url <- "memory://ann:hunter2@host/cells.zarr"
  store <- write_store(cells, url, overwrite = TRUE, storage_options = list(token = "hunter2"))
  error <- expect_error(open_store("memory://ann:hunter2@host/a", NULL, list(token = "hunter2")))
  results <- list(delta_theta(store), delta_theta(url), tree_report(~ x + y, url), error[1:2])
  results$slope <- regress(y ~ x, "memory://ann:hunter2@host/cells.zarr")[c("call", "model")]
  expect_no_match(utils::capture.output(print(store), print(results)), "hunter2")
  expect_length(grepRaw("hunter2", serialize(results[1:3], NULL)), 0L)
})

test_that("logLik is the Gaussian likelihood, and counts its parameters", {
  contrasts <- cbind(ape::pic(case$a, case$phy), ape::pic(case$b, case$phy))
  variances <- ape::pic(case$a, case$phy, var.contrasts = TRUE)[, 2]
  expected <- -59 * (log(2 * pi) + log(det(crossprod(contrasts) / 59)) / 2 + 1) -
    sum(log(variances))
  found <- logLik(paper_fit(case$phy, case$a, case$b))
  expect_equal(as.numeric(found), expected, tolerance = 1e-8)
  expect_equal(stats::BIC(found), -2 * expected + 3 * log(59), tolerance = 1e-8)
  noisy <- logLik(paper_fit(case$phy, case$a, case$b, errors = c(1e-6, 1e-6)))
  expect_equal(as.numeric(noisy), expected, tolerance = 1e-4)
  expect_equal(stats::AIC(fits), sum(fits$aic))
  expect_error(logLik(delta_theta(cells)), "no likelihood")
})

test_that("a field has one name for one result and for many", {
  test <- function(...) delta_theta_test(..., model = "paper", n_resamples = 19, seed = 1)
  compare <- function(...) compare_correlations(a = cells[-(2:3), ], ..., model = "paper")
  for (statistic in list(test, compare, paper_fit, delta_theta, pearson_increments)) {
    one <- statistic(subset(cells, lineage == 1))
    many <- statistic(cells, by = "lineage")
    expect_identical(setdiff(names(one), names(many)), character())
  }
  one <- test(subset(cells, lineage == 1))
  many <- test(cells, by = "lineage")
  expect_identical(many$p.value[["1"]], one$p.value)
  expect_identical(many$conf.int["1", ], c(one$conf.int))
  expect_identical(many$null.value[["1"]], one$null.value[["angle"]])
})

test_that("printing shows the increments, the damping, the sign and the side", {
  shows <- function(result, ...) {
    for (words in c(...)) expect_output(print(result), words, fixed = TRUE)
  }
  test <- function(...) delta_theta_test(..., model = "paper", n_resamples = 19, seed = 1)
  shows(fit, "increments: differences\n", "damping: exponential")
  shows(summary(fit), "increments: differences\n", "damping: exponential", "By generation")
  shows(paper_fit(case$phy, case$a, case$b), "independent contrasts")
  shows(delta_theta(write_store(cells, tempfile())), "increments: differences\n")
  shows(test(cells), "sign: positive", "one-sided, for a positive")
  shows(test(cells, sign = "auto", by = "lineage"), "chosen from the data", "two-sided", "p.value")
  cells$y <- -cells$y
  shows(test(cells, sign = -1), "sign: negative", "one-sided, for a negative")
  shows(test(cells, sign = "auto"), "sign: negative (y is mirrored), chosen", "two-sided")
  expect_identical(coef(summary(fits))[, "Estimate"], coef(fits))
})

test_that("tidy and glance give broom's names", {
  skip_if_not_installed("generics")
  tidied <- generics::tidy(delta_theta_test(cells, by = "lineage", n_resamples = 19, seed = 1))
  expect_named(tidied, c("lineage", "term", "estimate", "p.value", "conf.low", "conf.high"))
  expect_identical(generics::tidy(fit)$conf.low, fit$ci_low)
  expect_identical(generics::tidy(fit, conf.level = 0.5)$conf.low, confint(fit, level = 0.5)[1])
  glanced <- generics::glance(fit)
  expect_equal(as.list(glanced[c("AIC", "nobs")]), list(AIC = stats::AIC(fit), nobs = 252L))
})

test_that("plot draws what the result is about", {
  file <- tempfile(fileext = ".svg")
  angle <- delta_theta_test(cells, model = "paper", normalize = "pooled", n_resamples = 19)
  plot(angle, file = file)
  expect_match(readLines(file), sprintf("%.1f", angle$delta_theta), fixed = TRUE, all = FALSE)
  plot(fit, file = file)
  expect_match(readLines(file), sprintf("%.2f", fit$rho), fixed = TRUE, all = FALSE)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  plot(fits)
  expect_equal(mean(graphics::par("usr")[1:2]), max(fits$ci_high) / 2)
})

test_that("a small entry of the inheritance matrix prints with its digits", {
  cells <- simulate_lineages(0.5, 5, lineages = 12, damping = "constant", seed = 1)
  fit <- suppressWarnings(paper_fit(~ I(x / 1e4) + y, cells, reverting = TRUE))
  expect_output(print(fit), paste(signif(fit$inheritance[1, 2], 3), "("), fixed = TRUE)
})
