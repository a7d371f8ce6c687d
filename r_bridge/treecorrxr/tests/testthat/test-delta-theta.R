need_python()
case <- brownian()
phy <- case$phy
a <- case$a
b <- case$b

test_that("the angle of tip data is that of ape's contrasts", {
  both <- function(trait) {
    contrasts <- ape::pic(trait, phy)
    c(contrasts, -contrasts) / sqrt(mean(contrasts^2))
  }
  result <- delta_theta(phy, a, b)
  expect_equal(result$statistic, literal_angle(both(a), both(b)), tolerance = 1e-10)
  expect_identical(c(result$n_used, result$n_dropped), c(59L, 0L))
})

test_that("every way to give traits agrees", {
  expected <- delta_theta(phy, a, b)$statistic
  traits <- data.frame(a, b)[sample(60), ]
  labelled <- data.frame(species = factor(rownames(traits)), traits, row.names = NULL)
  name <- rev(a)
  results <- list(
    delta_theta(phy, name, sample(b)),
    delta_theta(phy, "a", "b", data = traits),
    delta_theta(phy, data = as.matrix(traits)),
    delta_theta(phy, "a", b, data = labelled, label = "species"),
    delta_theta(phy, traits["a"], cbind(b)),
    delta_theta(ape::reorder.phylo(phy, "postorder"), a, b),
    delta_theta(as_lineages(phy, data = traits)),
    delta_theta(as_phylo(phy, data = traits)),
    do.call(delta_theta, list(phy, a, b))
  )
  for (result in results) expect_equal(result$statistic, expected)
})

test_that("values of inner nodes, by label or by number, give differences", {
  labelled <- ape::makeNodeLabel(phy)
  x <- ape::rTraitCont(labelled, ancestor = TRUE)
  y <- x + ape::rTraitCont(labelled, ancestor = TRUE)
  scaled <- function(trait) {
    steps <- trait[phy$edge[, 2]] - trait[phy$edge[, 1]]
    (steps - mean(steps)) / sqrt(mean((steps - mean(steps))^2))
  }
  angle <- function(tree) {
    delta_theta(tree, x, y, normalize = "pooled", tau = 0, centres = "tables")$statistic
  }
  expected <- literal_angle(scaled(x) - 0.1, scaled(y) - 0.1)
  expect_equal(angle(labelled), expected)
  names(x) <- names(y) <- c(phy$tip.label, 61:119)
  expect_equal(angle(phy), expected)
})

test_that("a lineage table is read in any row order, with any type of id", {
  cells <- simulate_lineages(0.8, 5, n_obs = list(2, 4), seed = 1)
  table <- with(cells, data.frame(
    cell = factor(paste("cell", node)), mother = ifelse(parent < 0, NA, paste("cell", parent)),
    minutes = 4 * node_generation + time, a = x, b = y
  ))[sample(nrow(cells)), ]
  angle <- function(...) delta_theta(table, ..., node = "cell", parent = "mother", time = "minutes")
  expected <- delta_theta(cells, "x", "y", division = FALSE)$statistic
  expect_equal(angle("a", "b", division = FALSE)$statistic, expected)
  expect_equal(angle(2 * table$a, table$b, division = FALSE)$statistic, expected)
  expect_error(angle(1:3, "b"), "3 values", class = "treecorrxr_data_error")
  table$cell <- as.integer(sub("cell ", "", table$cell)) + 1L
  table$mother <- as.integer(sub("cell ", "", table$mother)) + 1L
  expect_equal(angle("a", "b", division = FALSE)$statistic, expected)
})

test_that("residuals go by row although their names look like ids", {
  cells <- simulate_lineages(0.8, seed = 1)[sample(127), ]
  table <- with(cells, data.frame(id = node + 1, mother = parent + 1, x, y))
  table$rest <- rest <- stats::resid(stats::lm(y ~ 1, table))
  angle <- function(y) delta_theta(table, "x", y, node = "id", parent = "mother")$statistic
  expect_equal(angle(rest), angle("rest"))
  expect_equal(angle(cbind(rest)), angle("rest"))
  expect_equal(angle(rev(stats::setNames(rest, table$id))), angle("rest"))
})

test_that("results per group have names and rows", {
  cells <- simulate_lineages(0.8, lineages = 3, seed = 1)
  cells$dose <- ifelse(cells$lineage == 2, "high", "low")
  result <- delta_theta(cells, "x", "y", by = "dose")
  expect_equal(result$statistic[["high"]], delta_theta(subset(cells, lineage == 2))$statistic)
  table <- as.data.frame(result)
  expect_named(table, c("dose", "delta_theta", "n_used", "n_dropped"))
  expect_identical(table$n_used[order(table$dose)], c(126L, 252L))
  expect_output(print(result, rows = 1), "1 more rows")
  trees <- c(phy, phy)
  expect_named(delta_theta(trees, a, b, by = "lineage")$statistic, c("1", "2"))
  expect_length(delta_theta(simulate_lineages(0.8, replicates = 4))$statistic, 4L)
  expect_identical(delta_theta(cells, "x", "y", generations = 5:6)$n_used, 3L * 96L)
})

test_that("a result prints its inputs and its angle", {
  result <- delta_theta(phy, a, exp(b))
  expect_output(print(result), "data:  a and exp(b) in phy", fixed = TRUE)
  expect_output(print(result), paste0("delta_theta = ", signif(result$statistic, 4), ", n_used"))
  expect_identical(as.data.frame(result)$delta_theta, result$statistic)
})

test_that("Python's errors and warnings are R conditions", {
  error <- expect_error(delta_theta(phy, unname(a), b), "position", class = "treecorrxr_data_error")
  expect_identical(conditionCall(error)[[1]], quote(delta_theta))
  expect_error(delta_theta(phy, a, b, normalise = "pooled"), "Did you mean 'normalize'")
  expect_error(delta_theta(phy, a, b, summary = "max"), "summary", class = "treecorrxr_error")
  expect_error(delta_theta(phy, a, b, 0.1), "by name")
  expect_error(delta_theta(phy, a, b, alpha = mean), "not R code")
  expect_error(delta_theta(phy, mean, b), "in quotes")
  expect_error(simulate_lineages(0.5, lineage = 2), "Did you mean 'lineages'")
  saved <- tempfile(fileext = ".rds")
  saveRDS(phy, saved)
  expect_equal(delta_theta(saved, a, b)$statistic, delta_theta(phy, a, b)$statistic)
  expect_error(delta_theta(42, a, b), "must be an ape")
  expect_error(delta_theta("no such file.csv"), "no such file.csv")
  expect_error(delta_theta(phy, "aa", "b", data = data.frame(a, b)), "Did you mean 'a'")
  a[1] <- 1e4
  expect_warning(fit_correlation(phy, a, b), names(a)[1], class = "treecorrxr_warning")
})

test_that("labels that do not match are left out in silence, and the summary names them", {
  names(a)[1] <- "unknown"
  result <- expect_silent(delta_theta(phy, a, b))
  expect_identical(result$n_used, 58L)
  expect_output(print(summary(result)), "Reading: .*'unknown'")
})

test_that("labels and names that look like code stay text", {
  odd <- "\"); stop('run') # `\u6811` %s {x}"
  phy$tip.label[1] <- names(a)[1] <- names(b)[1] <- odd
  traits <- stats::setNames(data.frame(a, b), c(odd, "b"))
  expect_identical(delta_theta(phy, odd, "b", data = traits)$n_used, 59L)
  expect_identical(as_phylo(phy)$tip.label[1], odd)
})

test_that("integer row names are labels, unless a column is", {
  numbers <- sample(60)
  phy$tip.label <- as.character(numbers)
  rho <- function(data, ...) paper_fit(phy, "a", "b", data = data, ...)$rho
  expected <- pic_correlation(case$phy, a, b)
  named <- data.frame(a, b, row.names = numbers)
  expect_equal(rho(named), expected, tolerance = 1e-6)
  shuffled <- data.frame(id = numbers, a, b, row.names = NULL)[sample(60), ]
  expect_equal(rho(shuffled), rho(named))
  expect_equal(rho(shuffled, label = "id"), rho(named))
  shuffled <- data.frame(code = as.character(shuffled$id), shuffled[-1])
  expect_equal(rho(shuffled), rho(named))
  expect_error(rho(data.frame(a, b, row.names = NULL)), "never joined by position")
})
