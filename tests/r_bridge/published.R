test_that("regress gives the lizards' published table, which caper made", {
  traits <- read.csv(file.path(data, "lizards", "max_bf.csv"))
  phy <- ape::read.nexus(file.path(data, "lizards", "lepidosaur-tree.nex"))
  traits <- traits[traits$tips %in% phy$tip.label, ]
  row <- function(formula) {
    fit <- suppressWarnings(regress(formula, traits, phy, interval = "classical"))
    expect_true(all(names(residuals(fit)) %in% phy$tip.label))
    c(round(fit$pagel_lambda, 4), df.residual(fit), signif(tail(anova(fit)$`F value`, 1), 5))
  }
  expect_equal(row(log(max_bf) ~ log(max_svl)), c(0.9583, 154, 403.17))
  expect_equal(row(log(max_bf) ~ log(max_hw)), c(0.9847, 137, 389.41))
  expect_equal(row(log(max_bf) ~ log(max_hh)), c(0.6723, 131, 617.53))
  expect_equal(row(log(max_bf) ~ log(max_svl) * Diet), c(0.9623, 147, 1.192), tolerance = 1e-4)
})

test_that("the mother machine's cells are adders, read from a file or from a data frame", {
  path <- file.path(data, "mother_machine", "glucose.txt")
  channel <- c("FOV_ID_ss", "channel_ID_ss")
  for (cells in list(path, read.delim(path))) {
    fit <- regress(delta_s_ss ~ s_b_um_ss, cells, chain = TRUE, lineage = channel)
    expect_equal(round(coef(fit), 4), c("(Intercept)" = 2.4441, s_b_um_ss = -0.1161))
    expect_equal(round(diff(confint(fit)[2, ])[[1]] / 2, 3), 0.046)
  }
})

test_that("columns that were guessed are recorded, in silence", {
  path <- file.path(data, "mcf10a", "MCF10A_EGF_1.csv")
  expect_match(attr(expect_silent(read_lineages(path)), "columns_taken"), "parent 'motherID'")
  angle <- expect_silent(delta_theta(~ xpixel + ypixel, read.csv(path)))
  expect_equal(angle$statistic, 30.59159150)
})
