need_python()
case <- brownian()
phy <- case$phy
d <- data.frame(mass = exp(case$a), range = exp(case$b), size = ape::rTraitCont(phy))[sample(60), ]
expected <- pic_correlation(phy, case$a, case$b)
expect_rho <- function(fit, rho = expected) expect_equal(fit$rho, rho, tolerance = 1e-6)

test_that("a formula may stand wherever an R user would put it", {
  both <- ~ log(mass) + log(range)
  expect_rho(fit <- paper_fit(~ log(mass) + log(range), data = d, tree = phy))
  expect_identical(fit$data.name, "log(mass) and log(range) in phy")
  expect_rho(paper_fit(phy, both, data = d))
  expect_rho(paper_fit(both, phy, data = d))
  expect_rho(paper_fit(both, d, phy))
  expect_rho(paper_fit(both, d, tree = phy))
  expect_rho(paper_fit(formula = both, data = d, tree = phy))
  expect_rho(paper_fit(log(range) ~ log(mass), data = d, tree = phy))
  expect_rho(do.call(paper_fit, list(both, data = d, tree = phy)))
  expect_rho(lapply(list(both), paper_fit, data = d, tree = phy)[[1]])
})

test_that("terms are evaluated in any kind of data, and then where the formula was written", {
  formula <- local({
    half <- function(values) log(values) / 2
    mass <- "not this one"
    ~ I(half(mass) - mean(log(mass))) + scale(log(range))
  })
  labelled <- data.frame(species = rownames(d), d, row.names = NULL)
  files <- tempfile(c("tree", "traits"))
  ape::write.tree(phy, files[1])
  utils::write.csv(d, files[2])
  expect_rho(paper_fit(formula, data = labelled, tree = phy))
  expect_rho(paper_fit(formula, data = as.matrix(d), tree = phy))
  vectors <- sapply(names(d), column, table = d, simplify = FALSE)
  expect_rho(paper_fit(formula, data = vectors, tree = phy))
  expect_rho(paper_fit(formula, tree = as_phylo(phy, data = d)))
  expect_rho(paper_fit(formula, tree = files[1], data = d))
  expect_rho(paper_fit(formula, tree = files[1], traits = files[2], confidence = 0.9))
  a <- rev(case$a)
  expect_rho(paper_fit(~ a + case$b, tree = phy))
  expect_rho(paper_fit(~ a + log(range), data = labelled, tree = phy))
  expect_rho(paper_fit(~ a + resid(lm(log(range) ~ 1)), data = labelled, tree = phy))
  expect_rho(paper_fit(~ a + I(log(range) + 0 * a[species]), data = labelled, tree = phy))
})

test_that("a column comes before a vector of its name", {
  mass <- column(d, "size")
  with_data <- as_phylo(phy, data = log(d[1:2]))
  expect_rho(paper_fit(~ mass + range, data = log(d[1:2]), tree = phy))
  expect_rho(paper_fit(~ mass + range, tree = with_data))
})

test_that("every statistic and plot takes a formula, on cells and on stores", {
  cells <- simulate_lineages(0.8, lineages = 2, seed = 1)
  cells$minus <- -cells$y
  for (statistic in list(delta_theta, pearson_increments, paper_fit)) {
    expect_equal(coef(statistic(~ x + I(-minus), cells)), coef(statistic(cells, "x", "y")))
  }
  test <- function(...) delta_theta_test(..., n_resamples = 19, seed = 1)$conf.int
  expect_equal(test(~ x + I(-minus), data = cells), test(cells, "x", "y"))
  store <- write_store(cells, tempfile())
  expect_equal(coef(delta_theta(~ x + I(-minus), store)), coef(delta_theta(~ x + y, cells)))
  expect_s3_class(attr(delta_theta(~ x + y, store), "request")$sources[[1]]$tree, "treecorr_store")
  weak <- simulate_lineages(0.3, seed = 2)
  expect_equal(
    compare_correlations(~ I(2 * x) + y, cells, weak)$estimate,
    compare_correlations(cells, weak, "x", "y")$estimate
  )
  file <- tempfile(fileext = ".svg")
  plot_lineage(~ abs(x), cells, file = file)
  expect_match(readLines(file), "abs(x)", fixed = TRUE, all = FALSE)
  plot_angle(~ x + abs(y), cells, file = file)
  expect_match(readLines(file), "abs(y)", fixed = TRUE, all = FALSE)
})

test_that("a formula that could mislead is refused", {
  refused <- function(formula, ...) {
    expect_error(paper_fit(formula, data = d, tree = phy), ..., class = "treecorrxr_error")
  }
  a <- case$a
  refused(~ mass + range + size, "3 terms but needs 2")
  refused(range ~ mass + size, "3 terms")
  refused(~mass, "1 term but")
  refused(~ mass / size + range, "I(mass/size)", fixed = TRUE)
  refused(~ mass + rang, "Did you mean 'range'")
  refused(~ mass + log(rang), "cannot evaluate log\\(rang\\).*'rang' not found")
  refused(~ mass + diff(range), "59 values")
  refused(~ mass + I(range / a), "different orders")
  refused(~ mass + I(range / case$a), "different orders")
  b <- rev(case$b)
  refused(~ mass + I(a - b), "different orders")
  expect_error(paper_fit(phy, ~ mass + range, "size", data = d), "all the variables")
  expect_error(paper_fit(~ a + a), "Give the tree")
  expect_error(delta_theta_test(~ a + a, phy, alternative = "less"), "sign = -1")
  expect_error(paper_fit(~ a + unname(a), tree = phy), "position")
})

test_that("a factor as by gives its groups in the order of its levels", {
  d$diet <- factor(ifelse(d$size > median(d$size), "meat", "leaves"), c("seeds", "meat", "leaves"))
  own <- function(level) {
    kept <- ape::keep.tip(phy, rownames(d)[d$diet == level])
    pic_correlation(kept, case$a[kept$tip.label], case$b[kept$tip.label])
  }
  for (by in list("diet", d$diet, rev(column(d, "diet")), ~diet, ~ droplevels(diet))) {
    fits <- paper_fit(~ log(mass) + log(range), data = d, tree = phy, by = by)
    expect_equal(coef(fits), c(meat = own("meat"), leaves = own("leaves")), tolerance = 1e-6)
    expect_s3_class(as.data.frame(fits)[[1]], "factor")
  }
  cells <- simulate_lineages(0.8, 5, n_obs = 3, lineages = 3, seed = 1)
  dose <- factor(c("low", "high", "low")[cells$lineage + 1], c("low", "high"))
  angles <- delta_theta(cells, by = dose)
  expect_named(as.data.frame(angles)[1], "dose")
  expect_equal(coef(angles)[2], c(high = delta_theta(subset(cells, lineage == 1))$statistic))
  table <- with(cells, data.frame(id = node, mother = parent, t = time, x, y, dose))
  own_table <- delta_theta(table, node = "id", parent = "mother", time = "t", by = "dose")
  expect_equal(coef(own_table), coef(angles))
})

test_that("a phylo4d brings its data, for tips and for inner nodes", {
  skip_if_not_installed("phylobase")
  both <- phylobase::phylo4d(phy, d)
  expect_rho(paper_fit(~ log(mass) + log(range), tree = both))
  expect_rho(paper_fit(~ log(mass) + log(range), phylobase::reorder(both, "postorder")))
  expect_rho(paper_fit(phylobase::phylo4(phy), case$a, case$b))
  saveRDS(both, file <- tempfile(fileext = ".rds"))
  expect_rho(paper_fit(~ log(mass) + log(range), tree = file))
  values <- data.frame(x = stats::rnorm(119), y = stats::rnorm(119))
  nodes <- as_lineages(phylobase::phylo4d(phy, all.data = values, match.data = FALSE))
  expect_identical(nodes$x[order(nodes$node)], values$x)
})

test_that("what follows the bar is given, and gives the partial correlation of ape's contrasts", {
  d$other <- stats::rnorm(60)
  pics <- sapply(cbind(log(d[1:2]), d[3:4])[phy$tip.label, ], ape::pic, phy)
  partial <- function(...) {
    rest <- stats::resid(stats::lm(pics[, 1:2] ~ 0 + pics[, c(...)]))
    sum(rest[, 1] * rest[, 2]) / sqrt(prod(colSums(rest^2)))
  }
  fit <- function(formula, ...) paper_fit(formula, data = d, tree = phy, ...)
  both <- ~ log(mass) + log(range)
  expect_rho(one <- fit(~ log(mass) + log(range) | size), partial("size"))
  expect_identical(one$data.name, "log(mass) and log(range) given size in phy")
  for (given in list("size", ~ I(2 * size), d$size, rev(column(d, "size")))) {
    expect_rho(fit(both, given = given), partial("size"))
  }
  for (given in list(c("size", "other"), d[3:4], list("size", d$other))) {
    expect_rho(fit(both, given = given), partial("size", "other"))
  }
  expect_rho(fit(~ log(mass) + log(range) | size + I(-other)), partial("size", "other"))
  expect_rho(fit(~ log(mass) + log(range) | size, given = "other"), partial("size", "other"))
  angles <- pairwise_angles(~ . | size, data = d, tree = phy)
  expect_identical(rownames(coef(angles)), c("mass", "range", "other"))
  cells <- simulate_lineages(0, 5, n_obs = 8, age_trend = 9, seed = 1)
  age <- 30
  expect_lt(abs(coef(pearson_increments(~ x + y | age, cells))), 0.2)
  expect_gt(coef(pearson_increments(~ x + y, cells)), 0.5)
})

test_that("all the columns of a matrix after the bar are taken out together", {
  d$square <- d$size^2
  d$both <- cbind(d$size, d$square)
  fit <- function(...) suppressWarnings(paper_fit(..., tree = phy))
  rho <- fit(~ mass + range | size + square, data = d)$rho
  powers <- as.matrix(d[c("size", "square")])[60:1, ]
  for (formula in c(
    ~ mass + range | poly(size, 2), ~ mass + range | cbind(size, square), ~ mass + range | both,
    ~ mass + range | I(2 * both), ~ mass + range | powers, ~ mass + range | scale(powers)
  )) {
    expect_rho(fit(formula, data = if ("powers" %in% all.vars(formula)) d[1:2] else d), rho)
  }
  for (given in list("both", d$both, powers, ~ poly(size, 2, raw = TRUE))) {
    expect_rho(fit(~ mass + range, data = d, given = given), rho)
  }
  inside <- as_phylo(phy, data = d)
  for (formula in c(~ mass + range | both, ~ mass + range | powers, ~ mass + range | I(both))) {
    expect_rho(suppressWarnings(paper_fit(formula, tree = inside)), rho)
  }
  expect_equal(
    coef(fit(~ mass + range | poly(size, 2) + poly(sin(9 * size), 3), data = d)),
    coef(fit(~ mass + range | both + poly(sin(9 * size), 3, raw = TRUE), data = d))
  )
  expect_equal(
    coef(screen_traits(~ mass + range | poly(size, 2), data = d, tree = phy)),
    coef(screen_traits(~ mass + range | size + square, data = d, tree = phy)),
    tolerance = 1e-5
  )
  d$se <- abs(d$size) / 10
  expect_rho(
    fit(~ mass + range, data = d, errors = ~ cbind(se, se / 2)),
    fit(~ mass + range, data = d, errors = ~ se + I(se / 2))$rho
  )
  expect_length(coef(pearson_increments(~ mass + poly(size, 2), d, phy)), 2L)
})

test_that("replicates go together column by column, but not with a polynomial as wide", {
  sets <- data.frame(size = d$size, row.names = rownames(d))
  sets$x <- cbind(d$mass, d$range)
  sets$y <- cbind(d$range, d$mass^2)
  sets$z <- cbind(d$size, d$size^2)
  r <- function(formula, data) unname(coef(pearson_increments(formula, data, phy)))
  expect_equal(r(~ x + y | z, sets)[2], r(~ range + I(mass^2) | I(size^2), d))
  expect_equal(r(~ x + y | cbind(size, size^2), sets)[1], r(~ mass + range | poly(size, 2), d))
})

test_that("rows that a term loses are named", {
  d$count <- replace(d$mass, c(2, 5), 0)
  d$count[7] <- NA
  named <- paste0("2 of 59 rows: '", rownames(d)[2], "', '", rownames(d)[5])
  labelled <- data.frame(diet = "meat", species = rownames(d), d, row.names = NULL)
  for (data in list(d, labelled)) {
    expect_warning(r <- pearson_increments(~ range + log(count), data, phy), named, fixed = TRUE)
    expect_identical(nobs(r), 56L)
  }
  count <- column(d, "count")
  expect_warning(pearson_increments(~ case$a + log(count), phy), rownames(d)[5], fixed = TRUE)
  count[10:20] <- 0
  expect_error(pearson_increments(~ case$a + log(count), phy), "13 of 60.*log1p")
})

test_that("whoever expects a slope is sent to regress", {
  fit <- expect_silent(paper_fit(log(range) ~ log(mass), d, phy))
  expect_output(print(fit), "not a slope")
  expect_error(residuals(fit), "regress")
  expect_silent(confint(fit, level = 0.9))
})

test_that("caper's comparative.data is both the tree and the data", {
  both <- as_caper(phy, d)
  expect_rho(paper_fit(~ log(mass) + log(range), both))
  expect_rho(paper_fit(~ log(mass) + log(range), data = both))
  expect_rho(paper_fit(~ log(mass) + log(range), both, phy))
  expect_identical(as_lineages(both)$mass, as_lineages(phy, data = d)$mass)
})

test_that("a factor in a table of cells stays a factor, also if its levels are numbers", {
  movie <- simulate_lineages(0.6, 4, n_obs = 3, lineages = 12, seed = 1)
  own <- with(movie, data.frame(cell = factor(node), mother = parent, x, y))
  own$frame <- factor(3 * movie$node_generation + movie$time)
  own$dose <- factor(c("none", "10", "2")[movie$node %% 3 + 1], c("none", "2", "10"))
  own$well <- movie$node %% 4
  own[c("x", "y")] <- own[c("x", "y")] + movie$time * c(0, 9, -5, 2)[own$well + 1]
  read <- function(f, ...) {
    suppressWarnings(f(..., node = "cell", parent = "mother", time = "frame"))
  }
  rho <- function(formula) coef(read(paper_fit, formula, own, division = FALSE))
  expect_equal(rho(~ x + y | factor(well)), rho(~ x + y | I(letters[well + 1])))
  expect_gt(rho(~ x + y), rho(~ x + y | factor(well)) + 0.05)
  expect_equal(rho(~ factor(x) + y), rho(~ x + y))
  cycles <- read(cell_cycles, own)
  expect_identical(cycles$dose, own$dose[match(cycles$name, own$cell)])
  expect_named(coef(regress(y ~ dose, cycles)), c("(Intercept)", "dose2", "dose10"))
})

test_that("a misspelt option gets its suggestion also where R must load the data first", {
  case <- brownian()
  both <- as_phylo(case$phy, data = data.frame(a = case$a, b = case$b))
  expect_error(paper_fit(~ exp(a) + b, both, noize = TRUE), "Did you mean 'noise'")
})
