need_python()
case <- brownian(80)
phy <- case$phy
d <- data.frame(a = case$a, b = case$b)

test_that("a sample of trees gives one rho, with more doubt than each tree has", {
  jittered <- function(k) ape::compute.brlen(phy, phy$edge.length * stats::rlnorm(158, sd = 0.4))
  trees <- do.call(c, lapply(1:12, jittered))
  fit <- fit_trees(~ a + I(2 * b), data = d[sample(80), ], tree = trees, model = "paper")
  each <- vapply(seq_along(trees), function(k) pic_correlation(trees[[k]], case$a, case$b), 0)
  expect_lt(abs(coef(fit) - stats::median(each)), 0.01)
  expect_identical(c(fit$n_trees, nobs(fit)), c(12L, 79L))
  singly <- confint(paper_fit(~ a + b, data = d, tree = trees, by = "lineage"))
  expect_gt(diff(fit$conf.int), mean(singly[, 2] - singly[, 1]))
  expect_output(print(fit), "tree_share")
  expect_equal(coef(paper_fit(ape::.compressTipLabel(trees), case$a, case$b)), coef(fit))
  expect_equal(coef(paper_fit(~ a + b, d, lapply(trees, ape::ladderize))), coef(fit))
  expect_error(fit_trees(phy, case$a, case$b), "multiPhylo.*fit_correlation\\(\\)")
})

test_that("two groups are compared on their pruned trees, in the order of the levels", {
  d$diet <- factor(rep(c("leaves", "meat"), c(35, 45)), c("seeds", "meat", "leaves"))
  own <- function(level) {
    kept <- ape::keep.tip(phy, rownames(d)[d$diet == level])
    pic_correlation(kept, case$a[kept$tip.label], case$b[kept$tip.label])
  }
  compare <- function(...) compare_groups(~ a + b, data = d, tree = phy, model = "paper", ...)
  test <- compare(by = "diet")
  expect_s3_class(test, "htest")
  expect_equal(test$estimate, c(rho_a = own("meat"), rho_b = own("leaves")), tolerance = 1e-6)
  expect_output(print(test), "a = meat, b = leaves")
  expect_equal(coef(compare(by = d$diet, groups = c("leaves", "meat"))), -coef(test))
  logical <- compare(by = ~ I(diet == "leaves"))
  expect_equal(logical$p.value, test$p.value)
  expect_output(print(logical), "a = FALSE, b = TRUE")
  expect_equal(coef(compare(by = ~ I(diet == "meat"), groups = c(TRUE, FALSE))), coef(test))
  expect_error(compare(), "by = \"diet\"")
  expect_error(compare(by = gl(4, 20)), "Name two with `groups`")
})
