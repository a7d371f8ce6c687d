need_python()
skip_if_not_installed("nlme")
set.seed(3)
phy <- ape::rcoal(70)
d <- data.frame(
  a = ape::rTraitCont(phy), b = gl(3, 1, 70, c("meat", "leaves", "seeds")), c = rlnorm(70)
)
d$y <- with(d, 1 + a * as.integer(b) + log(c)) + 8 * ape::rTraitCont(phy) + rnorm(70, sd = 0.3)
d$species <- rownames(d)
d <- d[sample(70), ]
fit <- regress(y ~ a * b + log(c), d, phy)
gls <- function(formula, data, structure, ...) {
  tree <- ape::keep.tip(phy, data$species)
  correlation <- structure(..., phy = tree, form = ~species)
  do.call(nlme::gls, list(formula, data, correlation, method = "ML"))
}
same <- function(ours, theirs, tolerance = 1e-6) {
  testthat::expect_equal(c(as.matrix(ours)), c(as.matrix(theirs)), tolerance = tolerance)
}

test_that("the classical fit is that of gls, in every method", {
  formula <- y ~ a * b + poly(log(c), 2)
  for (model in c("brownian", "lambda")) {
    ours <- regress(formula, d, phy, model = model, interval = "classical")
    fixed <- model == "brownian"
    theirs <- gls(formula, d, ape::corPagel, if (fixed) 1 else 0.7, fixed = fixed)
    expect_equal(coef(ours), coef(theirs), tolerance = 1e-3)
    expect_equal(vcov(ours), vcov(theirs), tolerance = 1e-3)
    same(coef(summary(ours)), coef(summary(theirs)), 1e-3)
    same(confint(ours, level = 0.8), nlme::intervals(theirs, 0.8, "coef")$coef[, -2], 1e-3)
    same(anova(ours)[c("Df", "F value", "Pr(>F)")], anova(theirs)[-1, ], 1e-3)
    same(residuals(ours), residuals(theirs), 1e-3)
    expect_named(fitted(ours), d$species)
    same(c(logLik(ours), AIC(ours), BIC(ours)), c(logLik(theirs), AIC(theirs), BIC(theirs)))
  }
  same(ours$pagel_lambda, coef(theirs$modelStruct), 1e-3)
})

test_that("without the tree's likeness it is lm, whatever the formula", {
  d$y[3] <- NA
  d$big <- d$c > 1
  d$`two words` <- as.character(d$b)
  for (formula in c(
    y ~ 1, y ~ 0 + a, y ~ 0 + b + a:b, log(y + 99) ~ big * scale(a) + offset(c), y ~ `two words`,
    y ~ ordered(b) + splines::ns(c, 3), y ~ . - species - `two words`, d$y ~ d$a
  )) {
    ours <- regress(formula, d, phy, c < 5, model = "independent", interval = "classical")
    theirs <- lm(formula, d, c < 5)
    expect_equal(coef(summary(ours)), coef(summary(theirs)))
    expect_equal(confint(ours), confint(theirs))
    expect_equal(residuals(ours), residuals(theirs))
    expect_equal(model.matrix(ours), model.matrix(theirs))
    same(c(AIC(ours), nobs(ours), sigma(ours)), c(AIC(theirs), nobs(theirs), sigma(theirs)))
    same(anova(ours)$`F value`, utils::head(anova(theirs)$`F value`, -1))
    new <- if (!"d" %in% all.vars(formula)) d[5:9, ] else d
    expect_equal(
      predict(ours, new, interval = "confidence", level = 0.9),
      predict(theirs, new, interval = "confidence", level = 0.9)
    )
  }
  own <- list(y ~ a * b, d, na.action = na.exclude, contrasts = list(b = "contr.sum"))
  ours <- do.call(regress, c(own, list(tree = phy, model = "independent", interval = "classical")))
  theirs <- do.call(lm, own)
  expect_equal(coef(ours), coef(theirs))
  expect_equal(residuals(ours), residuals(theirs))
  expect_equal(predict(ours), predict(theirs))
  same(summary(ours)$r.squared, summary(theirs)$r.squared)
  nested <- function(large) anova(update(large, . ~ I(2 * a) + b), large)
  same(nested(ours)[2, c("Df", "F value", "Pr(>F)")], nested(theirs)[2, c("Df", "F", "Pr(>F)")])
})

test_that("the default errors are never narrower, and every method uses them", {
  classical <- update(fit, interval = "classical")
  expect_equal(coef(fit), coef(classical))
  expect_true(all(diag(vcov(fit)) > diag(vcov(classical)) * (1 - 1e-9)))
  expect_false(isTRUE(all.equal(vcov(fit), vcov(classical))))
  same(anova(update(fit, . ~ . - a:b), fit)[2, "Pr(>F)"], anova(fit)["a:b", "Pr(>F)"])
  same(anova(update(fit, . ~ . - log(c)), fit)[2, "Pr(>F)"], coef(summary(fit))["log(c)", 4])
  origin <- data.frame(a = 0, b = "meat", c = 1)
  same(predict(fit, origin, interval = "confidence")[, -1], confint(fit, 1))
  expect_error(anova(fit, update(fit, . ~ a + c)), "must add terms")
  expect_error(anova(fit, update(fit, . ~ a, subset = c > 1)), "same rows")
  expect_error(predict(fit, interval = "prediction"), "only the line")
  same(drop1(fit)["a:b", "AIC"], AIC(update(fit, . ~ . - a:b)))
  expect_output(print(summary(fit)), "Pagel's lambda = 0.*on 70 tips")
  expect_match(attr(fit, "settings")$treecorr_version, "^[0-9]+[.]")
  skip_if_not_installed("generics")
  same(generics::tidy(fit)[c("conf.low", "conf.high")], confint(fit))
  same(generics::glance(fit)[c("AIC", "nobs", "df.residual")], c(AIC(fit), 70, 63))
})

test_that("the data may come in any form, and are joined by label", {
  formula <- y ~ a * b + log(c)
  files <- tempfile(c("tree", "traits"))
  ape::write.tree(phy, files[1], digits = 15)
  utils::write.csv(d, files[2], row.names = FALSE)
  loose <- list2env(lapply(d[1:4], function(own) stats::setNames(own, d$species)[sample(70)]))
  fits <- list(
    regress(formula, as_caper(phy, d)), regress(formula, data.frame(d, row.names = NULL), phy),
    regress(formula, phy, d), regress(formula, tree = as_phylo(phy, data = d)),
    regress(formula, d, files[1]), regress(formula, tree = files[1], traits = files[2]),
    regress(`environment<-`(formula, loose), tree = phy)
  )
  for (other in fits) {
    same(logLik(other), logLik(fit))
    same(residuals(other)[d$species], residuals(fit), 1e-5)
  }
  shuffled <- loose$a
  expect_error(regress(y ~ shuffled, d, phy), "different orders")
  bare <- d$a
  expect_error(regress(y ~ bare, tree = as_phylo(phy, data = d)), "does not follow the rows")
  twice <- regress(formula, d, c(phy, phy))
  same(cbind(coef(twice), vcov(twice)), cbind(coef(fit), vcov(fit)))
  expect_equal(residuals(twice), residuals(fit))
})

test_that("rows off the tree, out of the subset or infinite are left out, with their levels", {
  more <- rbind(d, other = data.frame(a = 1, b = "fish", c = 1, y = 1, species = "other"))
  wider <- update(fit, data = more)
  expect_equal(coef(wider), coef(fit))
  part <- regress(y ~ a + b, d, phy, subset = b != "meat", model = "brownian")
  expect_equal(coef(part), coef(gls(y ~ a + b, d[d$b != "meat", ], ape::corBrownian, 1)))
  groups <- regress(y ~ a, d, phy, by = "b")
  expect_named(groups, levels(d$b))
  expect_equal(vcov(groups$seeds), vcov(regress(y ~ a, d, phy, b == "seeds")))
  d$c[4] <- 0
  expect_warning(fewer <- update(fit, data = d), paste0("log\\(c\\) is infinite.*", d$species[4]))
  expect_named(residuals(fewer), d$species[-4])
})

test_that("a model that cannot be fitted is refused by the name of its term", {
  refused <- function(formula, words, ...) {
    expect_error(regress(formula, d, phy, ...), words, fixed = TRUE, class = "treecorrxr_error")
  }
  refused(y ~ a + I(2 * a), "'I(2 * a)' is collinear with 'a'")
  refused(b ~ a, "response b has 3 different values")
  refused(y ~ a, "logistic regression needs two", family = binomial)
  refused(c > 1 ~ a, "family = gaussian", family = "gaussian")
  refused(c > 1 ~ a + offset(y), "no offset")
  refused(c > 1 ~ a, "logit link", family = binomial("probit"))
  refused(cbind(y, c) ~ a, "one column")
  refused(y ~ species, "more rows than terms")
  refused(y ~ mass, "'mass' not found")
  refused(y ~ a + I(c > 0), "I(c > 0) has fewer than two levels")
  refused(~ a + y, "response first")
  refused(y ~ a | c, "y ~ x + size")
  refused(y ~ a, '"lambda"', model = "lamda")
  refused(y ~ a, "no option 'weights'", weights = 1)
})

test_that("on cells it is lm with a jackknife over the trees, and a series is refused", {
  cells <- simulate_lineages(0.6, 4, lineages = 30, seed = 1)
  ours <- regress(y ~ x, cells)
  expect_equal(residuals(ours), residuals(lm(y ~ x, cells)))
  without <- vapply(0:29, function(k) coef(lm(y ~ x, cells, lineage != k))[[2]], 0)
  same(vcov(ours)[2, 2], 29 / 30 * sum((without - coef(ours)[[2]])^2), 0.01)
  own <- with(cells, data.frame(id = node, mother = parent, x, y))[sample(450), ]
  again <- regress(y ~ x, own, node = "id", parent = "mother")
  expect_equal(vcov(again), vcov(ours))
  expect_equal(residuals(again), residuals(lm(y ~ x, own)))
  expect_error(regress(y ~ x, simulate_lineages(0.6, 4, n_obs = 3)), "cell_cycles")
})

test_that("on cells a response with two values gives glm's fit, for the factor's second level", {
  cells <- simulate_lineages(0.6, 4, lineages = 30, seed = 1)
  cells$fate <- factor(cells$y > 0, labels = c("lived", "died"))
  ours <- regress(fate ~ x, cells, family = binomial, interval = "classical")
  theirs <- glm(fate ~ x, binomial, cells, control = list(epsilon = 1e-12))
  expect_equal(coef(ours), coef(theirs), tolerance = 1e-6)
  same(c(vcov(ours), AIC(ours)), c(vcov(theirs), AIC(theirs)), 1e-5)
  same(residuals(ours), residuals(theirs, "response"))
  for (type in c("link", "response")) {
    both <- lapply(list(ours, theirs), predict, data.frame(x = -1:1), type = type, se.fit = TRUE)
    expect_equal(both[[1]][1:2], both[[2]][1:2], tolerance = 1e-5)
  }
  same(predict(ours), predict(theirs))
  expect_output(print(summary(ours)), "log\\s+odds\\s+that\\s+'fate'\\s+is\\s+'died'")
  expect_equal(coef(regress(y > 0 ~ x, cells)), coef(ours))
  same(generics::tidy(ours, exponentiate = TRUE)$estimate, exp(coef(ours)))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  plot(ours)
  same(graphics::par("usr")[3:4], c(-0.04, 1.04))
})

test_that("on tips it gives binaryPGLMM's estimates, and one event is no evidence in any method", {
  d$big <- as.numeric(d$y > median(d$y))
  ours <- regress(big ~ log(c), d, phy)
  same(coef(ours), ape::binaryPGLMM(big ~ log(c), d[phy$tip.label, ], phy)$B, 1e-2)
  expect_error(AIC(ours), "no likelihood")
  tree <- ape::compute.brlen(ape::stree(128, "balanced"))
  clade <- rep(0:1, each = 64)
  flip <- function(strays) replace(clade, strays, 1 - clade[strays])
  both <- data.frame(x = flip(c(3, 40, 70, 120)), y = flip(c(20, 55, 90, 105)))
  fit <- regress(y ~ x, `rownames<-`(both, tree$tip.label), tree)
  p <- c(coef(summary(fit))[2, 4], anova(fit)$`Pr(>F)`, anova(update(fit, . ~ 1), fit)$`Pr(>F)`[2])
  expect_gt(min(p), 0.05)
  expect_lt(prod(confint(fit, "x")), 0)
})

test_that("a regression is drawn with a line for each level", {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  grDevices::dev.control("enable")
  bands <- function(...) {
    plot(...)
    sum(vapply(grDevices::recordPlot()[[1]], function(call) call[[2]][[1]]$name == "C_polygon", NA))
  }
  expect_identical(bands(fit), 3L)
  expect_identical(bands(update(fit, . ~ poly(c, 2) + a), main = "Curved"), 1L)
  expect_identical(bands(update(fit, . ~ b)), 0L)
  expect_identical(bands(fit, residuals = TRUE), 0L)
})

test_that("what lm's and gls's arguments ask for is given or refused, never ignored", {
  expect_error(predict(fit, type = "terms"), '`type`.*only be "response"')
  expect_error(residuals(fit, type = "normalized"), "`type`")
  expect_error(residuals(fit, "normalized"), "`type`")
  expect_error(residuals(fit, phylo = TRUE), "`phylo`")
  expect_error(anova(fit, type = "marginal"), "`type`")
  expect_error(anova(fit, lm(y ~ a, d)), "regress\\(\\) alone")
  expect_error(logLik(fit, REML = TRUE), "`REML`")
  expect_error(model.matrix(fit, data = d[1:5, ]), "`data`")
  expect_identical(residuals(fit, type = "response"), fit$residuals)
  expect_identical(predict(fit, type = "response"), fitted(fit))
  expect_identical(anova(fit, test = "F"), anova(fit))
  expect_equal(formula(fit), y ~ a * b + log(c), ignore_formula_env = TRUE)
  expect_error(regress(y ~ a, d, phy, offset = c), "offset\\(\\) in the formula")
  expect_error(regress(y ~ a + (a | c), d, phy), "Random effects")
  expect_error(regress(y ~ a, d, phy, modle = "ou"), "Did you mean 'model'")
  expect_error(regress(d$y ~ d$species, tree = phy), "as `data`")
  expect_error(regress(y ~ a, "traits.csv", phy), "read.csv")
  d$a[1:2] <- NA
  fewer <- update(fit, data = d)
  expect_output(print(summary(fewer)), "on 68 tips\n.*2 observations deleted")
  expect_equal(vcov(update(fewer, na.action = NULL)), vcov(fewer))
})

test_that("the fit of one group is updated within that group", {
  seeds <- regress(y ~ a + c, d, phy, by = "b")$seeds
  alone <- regress(y ~ a + c, d, phy, b == "seeds")
  expect_equal(coef(update(seeds, . ~ a)), coef(update(alone, . ~ a)))
  expect_equal(drop1(seeds), drop1(alone))
  expect_identical(nobs(update(seeds, by = NULL)), 70L)
})
