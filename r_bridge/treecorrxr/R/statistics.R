#' The angle between two quantities along a tree
#'
#' Computes the statistic of Mao, Fan and Hu, in degrees, from the changes of `x` and `y` along the
#' branches. A smaller angle is a stronger correlation. Where only tips have values, the changes
#' are Felsenstein's contrasts. Read an angle against its null distribution: [delta_theta_test()].
#'
#' @param tree An ape `phylo` or `multiPhylo`; a phylobase `phylo4d`; caper's `comparative.data`; a
#'   data frame with a row per node, or per node and time; the path of any file that
#'   [read_lineages()] reads; or a store from [open_store()].
#' @param x,y The names of two columns, or two vectors. A vector is joined to a phylogeny by its
#'   names, never by position: tip labels, and for inner nodes their labels or ape's numbers. For a
#'   data frame it has a value per row, or names other than the row names, which are then nodes'
#'   labels. Both may be left out if there are exactly two variables. Or `x` is a formula.
#' @param ... The options below.
#' @param data For a phylogeny, a data frame or matrix of traits, with the labels as row names or
#'   in a column. For a `multiPhylo`, also a list with a data frame per tree.
#'
#' @section Formulas:
#' As in [cor.test()], `~ a + b` names the two variables, and may come first in the call:
#' `delta_theta(~ log(mass) + log(range) | size, data = traits, tree = phy)`. What follows `|` is
#' `given`. `b ~ a` means the same as `~ a + b`: for its slope see [regress()]. A table of cells is
#' its own tree: `delta_theta(~ a + b, data = cells)`.
#'
#' R evaluates each term among the columns, and then where the formula was written. Arithmetic
#' needs [I()]. A store is loaded into memory unless every term is a bare name. A few rows in
#' which a term is infinite, as `log(0)` is, are left out with a warning. Over 5% are an error.
#'
#' A matrix as `x` or `y` gives a result for each column. After `|`, all the columns of a matrix
#' such as `poly(size, 2)` are taken out together, unless it is a variable with the same columns as
#' `x` or `y`: then they go together column by column.
#'
#' `by`, `given` and `errors` take names of columns, a formula such as `~ cut(size, 2)`, or values:
#' a vector named by label, or without names and with a value for each row of `data`. `given` and
#' `errors` take a list of several. A factor's groups come in the order of its levels.
#'
#' @section Options of the statistic:
#' | Option | Values, the default first |
#' | --- | --- |
#' | `alpha`, `tau`, `sigma` | 0.05, 0.1, 1: the share left out, the centres' step, the spread |
#' | `centres` | `"tables"`, `"equation"`, `"adaptive"`, or a number per generation |
#' | `normalize` | `"generation"`, `"pooled"`, or `NULL` for none |
#' | `increments` | `"auto"`, `"difference"`, `"ratio"`, `"raw"`, `"contrasts"` |
#' | `division` | `TRUE`; `FALSE` leaves out the step from a mother to her daughter |
#' | `brownian` | `FALSE`; `TRUE` scales each change by its time or branch length |
#' | `given` | `NULL`; what `x` and `y` merely share, to be taken out: see below |
#' | `sign` | `1`; `-1` negates the changes of `y`; `"auto"` |
#' | `summary` | `"mean"`, `"median"`, `"min"` |
#' | `outside` | `"keep"`; `"drop"` removes points outside the first quadrant |
#' | `by` | `NULL`; a column, such as `"lineage"`, or a factor, for a result per group |
#' | `generations` | all; the generations that count |
#'
#' `given` is one or several of: a number, such as body size, which gives a partial correlation; a
#' factor or text, whose means are taken out; `"age"`, the trend over a cell's life; `"phase"`, one
#' smooth course over the share of its life; `"clock"`, what all cells do in one frame; and on tips
#' `"date"`, a trend with their distance from the root.
#'
#' @section Options for reading:
#' For a data frame of your own, `node`, `parent`, `time` and `lineage` name its columns, and
#' `orphans = "root"` makes a root of a node whose parent is absent. For traits, `label` names the
#' column with the labels, or is `"row.names"`.
#' `individuals = TRUE` takes rows with one label as individuals of a species. [read_lineages()]
#' lists all the options.
#'
#' @section Conditions:
#' Errors have the class `treecorrxr_error`, and also `treecorrxr_data_error` if the data are at
#' fault. Warnings have the class `treecorrxr_warning`.
#'
#' @return A [treecorr_result] with `statistic` (the angle, or one per group),
#'   `n_used` and `n_dropped`. [as.data.frame()] gives a row per group.
#' @examplesIf treecorr_available() && requireNamespace("ape", quietly = TRUE)
#' set.seed(1)
#' phy <- ape::rtree(60)
#' mass <- ape::rTraitCont(phy)
#' area <- mass + ape::rTraitCont(phy)
#' delta_theta(phy, mass, area)
#'
#' cells <- simulate_lineages(0.9, lineages = 3)
#' as.data.frame(delta_theta(cells, "x", "y", by = "lineage"))
#' @export
delta_theta <- function(tree, x = NULL, y = NULL, ..., data = NULL) {
  new_result(
    request_of("delta_theta", environment(), list(...)),
    "delta_theta", "Angle along a tree, in degrees",
    "A smaller angle is a stronger correlation. delta_theta_test() tells whether it is small."
  )
}

#' Test the angle against independence
#'
#' Gives a two-sided p-value against independence of `x` and `y`, the mean angle under
#' independence, and a bootstrap interval for the angle. It tests the same changes that
#' [fit_correlation()] uses, so its angle may differ from that of [delta_theta()].
#'
#' @inheritParams delta_theta
#' @param ... The options of [delta_theta()]. `sign = 1` or `sign = -1` makes the test one-sided.
#' @param model `"auto"` chooses the model that suits the data, and the printed result says which.
#'   `"paper"` takes the changes as they are, as Mao, Fan and Hu do.
#' @param n_resamples The number of resamples.
#' @param confidence The level of the interval.
#' @param seed A whole number. By default one is drawn, so that [set.seed()] repeats a result.
#' @return An `htest`, whose `null.value` is the mean angle under independence. With `by` or with
#'   replicates, a [treecorr_result] with the same fields, for each group.
#' @examplesIf treecorr_available()
#' cells <- simulate_lineages(0.9, seed = 1)
#' delta_theta_test(cells, "x", "y", seed = 1)
#' @export
delta_theta_test <- function(tree, x = NULL, y = NULL, ..., data = NULL, model = "auto",
                             n_resamples = 999, confidence = 0.95, seed = NULL) {
  options <- list(
    ...,
    model = model, n_resamples = n_resamples, confidence = confidence, seed = draw_seed(seed)
  )
  request <- request_of("test", environment(), options)
  as_test(
    new_result(request, "delta_theta", "Test of independence along a tree"), "less",
    statistic = c(delta_theta = "delta_theta"), parameter = c(increments = "n_used"),
    estimate = c("angle in degrees" = "delta_theta"), null.value = c(angle = "null_mean")
  )
}

#' Estimate the correlation along a tree
#'
#' Estimates the correlation rho of `x` and `y`, with an interval and a p-value. With no options the
#' model suits the data, and the printed result says what was done.
#'
#' | Data | rho is the correlation of |
#' | --- | --- |
#' | tips of a phylogeny | the species' values as measured, allowing for the tree |
#' | individuals, or `errors` | the species' true values |
#' | one value per cell | what is new in a cell, given her mother's values |
#' | a series for each cell | the true steps inside cells, without noise and shared trends |
#' | the same, with one signal delayed or smoothed | the changes in the long run |
#'
#' @inheritParams delta_theta_test
#' @param ... The options below; `increments`, `division`, `brownian`, `given` and `by` as in
#'   [delta_theta()]; and those for reading.
#' @section Options of the fit:
#' Each overrides one choice, and leaves the others automatic.
#'
#' | Option | Values |
#' | --- | --- |
#' | `noise` | whether there is noise that is not inherited; `TRUE` gives rho without it |
#' | `reverting` | whether the values return to a mean, and one may pass into the other |
#' | `errors` | known standard errors of `x` and `y`, as `~ se_a + se_b` or `c(0.1, 0)` |
#' | `damping` | how rho fades by generation: `"exponential"`, `"linear"`, `"constant"` |
#' | `interval` | `"robust"`, or `"profile"` to take the changes as independent and Gaussian |
#' | `normalize` | `"generation"` or `"pooled"`: whether the generations share their moments |
#'
#' For several individuals per species, give a row for each and `individuals = TRUE`.
#' @return A [treecorr_result] with `rho` (also as `statistic`), `conf.int`, the two-sided
#'   `p.value`, `loglik`, `aic`, and `generations`, a data frame of the fitted correlations, means
#'   and deviations. A model with noise adds its correlation `noise_rho`, and its shares of the
#'   variances, `noise_share_x` and `noise_share_y`. One with reversion adds `half_life_x`,
#'   `half_life_y` and the matrix `inheritance`: how much of each value (`of`) passes into the next
#'   of each (`to`). Their intervals are in the fields that end in `_low` and `_high`.
#' @examplesIf treecorr_available()
#' noisy <- simulate_lineages(0.7, 5, n_obs = 20, damping = "constant", noise = 1, seed = 1)
#' fit_correlation(~ x + y, noisy)
#'
#' summary(fit_correlation(~ x + y, simulate_lineages(0.9, seed = 1), model = "paper"))
#' @export
fit_correlation <- function(tree, x = NULL, y = NULL, ..., data = NULL, model = "auto",
                            confidence = 0.95) {
  options <- list(..., model = model, confidence = confidence)
  request <- request_of("fit", environment(), options)
  new_result(request, "rho", "Correlation along a tree")
}

#' Pearson's correlation of the changes
#'
#' Correlates the changes of `x` and `y` along the branches, pooled and in each generation.
#'
#' @inheritParams delta_theta
#' @param ... `increments`, `division`, `brownian`, `given`, `by` and `normalize` (here `"pooled"`
#'   by default) as in [delta_theta()], and the options for reading.
#' @return A [treecorr_result] with `r` (also as `statistic`) and the data frame `generations`.
#' @examplesIf treecorr_available()
#' pearson_increments(simulate_lineages(0.9, seed = 1), "x", "y")$generations
#' @export
pearson_increments <- function(tree, x = NULL, y = NULL, ..., data = NULL) {
  request <- request_of("pearson", environment(), list(...))
  new_result(request, "r", "Pearson's correlation of increments")
}

#' Which of two trees is more strongly correlated?
#'
#' Tests the difference of the two fitted correlations. The bare angles cannot decide this,
#' because they depend on the depth of a tree.
#'
#' @inheritParams fit_correlation
#' @param a,b Two trees, each in any form that [delta_theta()] takes.
#' @param ... The options of [fit_correlation()], and those of [delta_theta()] for the two angles.
#' @param data,data_b The traits of `a` and of `b`, if they are phylogenies.
#' @return An `htest` for rho of `a` minus rho of `b`. With `by` or with replicates, a
#'   [treecorr_result] with the same fields, for each group.
#' @examplesIf treecorr_available()
#' compare_correlations(simulate_lineages(0.95, seed = 1), simulate_lineages(0.5, seed = 2))
#' @export
compare_correlations <- function(a, b, x = NULL, y = NULL, ..., data = NULL, data_b = data,
                                 model = "auto", confidence = 0.95) {
  options <- list(..., model = model, confidence = confidence)
  request <- request_of("compare", environment(), options, trees = c("a", "b"))
  comparison(request, "Comparison of two correlations along trees")
}

comparison <- function(request, method) {
  result <- as_test(
    new_result(request, "difference", method), "two.sided",
    statistic = c(difference = "difference"), estimate = c(rho_a = "rho_a", rho_b = "rho_b")
  )
  result$null.value <- c("difference in rho" = 0)
  result
}

#' The changes along the branches
#'
#' Gives the increments that the statistics use, for every numeric variable.
#'
#' @inheritParams delta_theta
#' @param ... `division`, `brownian` and `given` as in [delta_theta()], and the options for reading.
#' @param method `"auto"`, `"difference"`, `"ratio"`, `"raw"` or `"contrasts"`.
#' @return A data frame like that of [as_lineages()]. For contrasts it has a row for each, and
#'   `at_node` is the node where it is taken, by ape's number if `tree` is a `phylo`.
#' @examplesIf treecorr_available() && requireNamespace("ape", quietly = TRUE)
#' phy <- ape::rtree(5)
#' tree_increments(phy, data = data.frame(mass = ape::rTraitCont(phy)))
#' @export
tree_increments <- function(tree, ..., data = NULL, method = "auto") {
  options <- list(..., method = method)
  steps <- send(request_of("increments", environment(), options, variables = character()))
  attr(steps, "groups") <- NULL
  steps
}

#' How alike are relatives?
#'
#' Correlates mothers with daughters, sisters, cousins, and grandmothers with granddaughters. The
#' intervals allow for pairs that share a family.
#'
#' @inheritParams fit_correlation
#' @param x,y One variable or two, as for [delta_theta()], with one value per cell, as from
#'   [cell_cycles()]. With two, `x` is taken in the mother or grandmother and `y` in her offspring.
#'   A trait with two values, such as a fate, counts as 0 and 1.
#' @param ... `by`, as in [delta_theta()], and the options for reading. `given`, or what follows `|`
#'   in a formula, is taken out first: `"generation"`, `"birth_time"`, `"lineage"` or a variable.
#' @return A [treecorr_result] with `r` (also as `statistic`), its interval and the number of pairs
#'   `n`, for each `relation`. [plot_relatives()] draws it.
#' @examplesIf treecorr_available()
#' correlate_relatives(~x, simulate_lineages(0.5, 5, lineages = 8, seed = 1))
#' @export
correlate_relatives <- function(tree, x = NULL, y = NULL, ..., data = NULL, confidence = 0.95) {
  request <- request_of("relatives", environment(), list(..., confidence = confidence), sizes = 1:2)
  new_result(request, "r", "Correlations of relatives")
}

#' Correlation by lag and by time scale
#'
#' Correlates `x` at one observation with `y` some observations later, along lines of descent and
#' across divisions. It assumes no model. The intervals allow for pairs that share a family.
#'
#' | Call | Answers |
#' | --- | --- |
#' | `correlogram(~ x, cells)` | how long `x` remembers |
#' | `correlogram(~ x + y, cells, span = 5)` | whether the rates go together, and with what delay |
#' | `correlogram(~ x + y, cells, lags = 0, span = c(1, 4, 16))` | whether the time scale matters |
#'
#' A peak away from 0 does not prove which leads, since unequal memories skew the curve too.
#'
#' @inheritParams fit_correlation
#' @param x,y One variable or two, as for [delta_theta()]: series, or one value per cell.
#' @param ... `division`, `given` and `by` as in [delta_theta()], and the options for reading.
#' @param lags The lags, in observations, or in generations for one value per cell. At a positive
#'   lag `y` is the later. By default a range that suits the data.
#' @param span If given, the changes over so many observations are correlated, not the values.
#' @return A [treecorr_result] with `r` (also as `statistic`), its interval and the number of pairs
#'   `n`, for each `lag`, and each `span` if there are several. `plot` draws it.
#' @examplesIf treecorr_available()
#' cells <- simulate_lineages(0.7, 5, n_obs = 10, lineages = 8, damping = "constant", seed = 1)
#' rates <- correlogram(~ x + y, cells, lags = -3:3, span = 1)
#' rates
#' plot(rates)
#' @export
correlogram <- function(tree, x = NULL, y = NULL, ..., data = NULL, lags = NULL, span = NULL,
                        confidence = 0.95) {
  options <- list(..., lags = unname(lags), span = unname(span), confidence = confidence)
  request <- request_of("correlogram", environment(), options, sizes = 1:2)
  new_result(request, "r", "Correlogram along lines of descent")
}
