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
    pairwise_angles(~., d, phy),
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

test_that("a screen is a correlation matrix, near that of ape's contrasts", {
  pairs <- screen_traits(~., data = d, tree = phy)
  pics <- sapply(d[phy$tip.label, ], ape::pic, phy)
  expect_lt(max(abs(as.matrix(pairs) - stats::cov2cor(crossprod(pics)))), 0.05)
  expect_identical(dimnames(pairs$p.value)[[1]], c("a", "b", "c"))
  table <- summary(pairs)
  expect_identical(unlist(table[1, 1:2], use.names = FALSE), c("a", "b"))
  expect_equal(table$qvalue, stats::p.adjust(table$pvalue, "BH"), tolerance = 1e-6)
  expect_gt(min(pairs$variables$share), 0.8)
  expect_equal(screen_traits(phy, data = d, threshold = 0.01)$r, table$r[1], tolerance = 1e-6)
  one <- screen_traits(phy, as.matrix(d), against = "b")
  expect_equal(c(coef(one)), unname(coef(pairs)["b", ]), tolerance = 1e-6)
  expect_identical(nrow(summary(one)), 2L)
  inherited <- suppressWarnings(screen_traits(phy, data = d, part = "inherited"))
  expect_output(print(inherited), "only what is inherited")
  expect_identical(rownames(coef(screen_traits(~ . | c, data = d, tree = phy))), c("a", "b"))
})

test_that("a dot takes the columns with two values too", {
  more <- transform(d, big = factor(a > median(a), labels = c("no", "yes")), up = b > 0)
  more$diet <- rep_len(c("meat", "leaves"), nrow(d))
  more$region <- rep_len(c("north", "south", "east"), nrow(d))
  all <- screen_traits(~., data = more, tree = phy)
  expect_equal(coef(all), coef(screen_traits(~ a + b + c + up + big + diet, more, phy)))
  expect_false("diet" %in% rownames(coef(screen_traits(~ . | diet, data = more, tree = phy))))
})

test_that("a screen takes the empirical null, and draws its strongest pairs", {
  set.seed(1)
  genes <- replicate(60, ape::rTraitCont(phy))
  colnames(genes) <- paste0("gene", 1:60)
  genes[, 2] <- genes[, 1] + genes[, 2] / 3
  pairs <- screen_traits(phy, genes, null = "empirical", threshold = 0.05)
  expect_identical(unlist(pairs[1, 1:2], use.names = FALSE), c("gene1", "gene2"))
  expect_identical(attr(pairs, "settings")$null, "empirical")
  file <- tempfile(fileext = ".svg")
  for (variables in list(genes, ~ gene1 + gene2 + gene3)) {
    plot_screen(phy, variables, data = if (!is.matrix(variables)) genes, file = file)
    expect_match(readLines(file), "gene2", all = FALSE)
  }
})
