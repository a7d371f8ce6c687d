need_python()
case <- brownian()
phy <- case$phy
d <- data.frame(a = case$a, b = case$b, c = ape::rTraitCont(phy))[sample(60), ]

test_that("pairwise angles are those of each pair, however the variables are given", {
  angles <- pairwise_angles(phy, data = d)
  expect_equal(angles$statistic["a", "c"], delta_theta(phy, "a", "c", data = d)$statistic)
  nested <- data.frame(all = I(as.matrix(d)), other = 1.5, row.names = rownames(d))
  for (same in list(
    pairwise_angles(~., data = d, tree = phy),
    pairwise_angles(~ a + b + c, data = cbind(d, other = 1.5), tree = phy),
    pairwise_angles(phy, c("a", "b", "c"), data = cbind(d, other = 1.5)),
    pairwise_angles(phy, as.matrix(d)),
    pairwise_angles(phy, "all", data = nested)
  )) {
    expect_equal(unname(as.matrix(same)), unname(coef(angles)))
    expect_identical(rownames(coef(same)), c("a", "b", "c"))
  }
  expect_error(pairwise_angles(phy, data = nested), "'all' is a matrix")
  expect_error(pairwise_angles(phy, c("a", "bb"), data = d), "Did you mean 'b'")
})

test_that("a matrix gives each pair once, the strongest first, and for each group", {
  d$side <- factor(ifelse(d$c > median(d$c), "up", "down"), c("up", "down"))
  angles <- pairwise_angles(phy, data = d, by = "side")
  expect_identical(dimnames(coef(angles))[[3]], c("up", "down"))
  pairs <- summary(angles)
  expect_identical(nrow(pairs), 6L)
  expect_identical(unlist(pairs[1, 1:2], use.names = FALSE), c("a", "b"))
  expect_identical(pairs$delta_theta, coef(angles)[as.matrix(pairs[1:3])])
  expect_error(as.matrix(angles), "each group")
  expect_output(print(angles, rows = 2), "of 3 by 3 by 2")
  grDevices::pdf(file <- tempfile(), compress = FALSE, useKerning = FALSE)
  plot(angles)
  grDevices::dev.off()
  expect_length(grepRaw("degrees, down", readBin(file, "raw", file.size(file))), 1L)
})
