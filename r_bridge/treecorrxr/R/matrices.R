#' The angle of every pair of many variables
#'
#' Each entry is what [delta_theta()] gives for that pair.
#'
#' @inheritParams delta_theta
#' @param variables The names of columns; the name of one that is a matrix; a matrix with labels as
#'   its row names; or a formula, such as `~ a + log(b) + c | size`. By default, and for `~ .`, all
#'   numeric columns.
#' @param ... The options of [delta_theta()]. `dim` names the dimension to pair along, where a
#'   variable of a store has several.
#' @return A [treecorr_matrix] with `delta_theta` (also as `statistic`), `n_used` and `n_dropped`.
#' @examplesIf treecorr_available()
#' cells <- simulate_lineages(0.9, seed = 1)
#' pairwise_angles(~ x + y + I(x - y), cells)
#' @export
pairwise_angles <- function(tree, variables = NULL, ..., data = NULL) {
  request <- request_of("pairwise", environment(), list(...), variables = "variables", sizes = NULL)
  new_matrix(request, "delta_theta", "Angles along a tree, in degrees")
}

#' The correlations of many traits
#'
#' Tests every pair of many traits or genes, and controls the false discovery rate. Each trait is
#' taken for a walk along the tree plus noise that is not inherited, in its own proportions. Pairs
#' are correlated in what is left once the likeness of relatives is taken out.
#'
#' @inheritParams pairwise_angles
#' @param variables As in [pairwise_angles()]. A factor or text with two values counts as 0 and 1.
#'   `~ .` takes those columns too, where the default takes the numeric ones.
#' @param ... `given`, `by`, `division` and `brownian` as in [delta_theta()], `dim` as in
#'   [pairwise_angles()], and the options for reading. Raw counts get their logarithm, and
#'   lose each cell's library size; `counts = FALSE` prevents that. With many genes the `null` is
#'   `"empirical"`, which allows for misplaced tips, unless you ask for the `"theoretical"` one.
#' @param against The names of some traits. Only their pairs with all traits are then tested.
#' @param part `"total"` asks whether two traits vary together at all. `"inherited"` asks whether
#'   their walks do, whatever ties their noise.
#' @param threshold If given, the result is a data frame of the pairs whose q-value is at most this,
#'   and no matrix is held.
#' @return A [treecorr_matrix] with `r` (also as `estimate`), its two-sided `p.value`, and
#'   Benjamini and Hochberg's `qvalue`. Its data frame `variables` has the inherited `share` of each
#'   trait's variance.
#' @examplesIf treecorr_available() && requireNamespace("ape", quietly = TRUE)
#' set.seed(1)
#' phy <- ape::rtree(60)
#' traits <- as.data.frame(replicate(3, ape::rTraitCont(phy)))
#' traits$V4 <- traits$V1 + ape::rTraitCont(phy)
#' pairs <- screen_traits(~., data = traits, tree = phy)
#' pairs
#' summary(pairs)
#' @export
screen_traits <- function(tree, variables = NULL, ..., data = NULL, against = NULL,
                          part = "total", threshold = NULL) {
  options <- list(..., against = unname(against), part = part, threshold = threshold)
  request <- request_of("screen", environment(), options, variables = "variables", sizes = NULL)
  if (is.null(threshold)) new_matrix(request, "r", "Correlations along a tree") else send(request)
}

new_matrix <- function(request, estimate, method) {
  reply <- send(request)
  arrays <- reply$arrays
  usual <- list(
    statistic = arrays[[estimate]], estimate = arrays[[estimate]], p.value = arrays[["pvalue"]]
  )
  details <- lapply(reply$details, structure, groups = NULL)
  structure(
    c(Filter(length, usual), arrays, details, method = method, data.name = request$described),
    columns = names(arrays), estimate = estimate, settings = reply$settings,
    class = "treecorr_matrix"
  )
}

#' Results for every pair of variables
#'
#' A list of matrices, whose fields are called as in a [treecorr_result]. With `by` each has a third
#' dimension, for the groups.
#'
#' @param x,object A result of [screen_traits()] or [pairwise_angles()].
#' @param digits The significant digits to print.
#' @param rows The most rows, and columns, to print.
#' @param ... For `plot`, arguments of [image()].
#' @return `coef` and `as.matrix` give the angles or the correlations. `as.data.frame` and `tidy`
#'   give a row for each pair of different variables, and `summary` gives those rows with the
#'   strongest first. `plot` draws a heat map for each group.
#' @examplesIf treecorr_available()
#' angles <- pairwise_angles(~ x + y + I(x - y), simulate_lineages(0.9, seed = 1))
#' as.matrix(angles)
#' summary(angles)
#' plot(angles)
#' @name treecorr_matrix
#' @export
print.treecorr_matrix <- function(x, digits = 3L, rows = 12L, ...) {
  print_heading(x)
  writeLines(c(setting_lines(x), ""))
  values <- coef(x)
  print(utils::head(values, rep(rows, length(dim(values)))), digits = digits)
  if (any(dim(values) > rows)) {
    cat("of ", paste(dim(values), collapse = " by "), ": see summary() and coef()\n", sep = "")
  }
  cat("\n")
  invisible(x)
}

#' @rdname treecorr_matrix
#' @export
coef.treecorr_matrix <- function(object, ...) {
  object$estimate
}

#' @rdname treecorr_matrix
#' @export
as.matrix.treecorr_matrix <- function(x, ...) {
  if (!is.matrix(x$estimate)) {
    refuse(sys.call(), "There is a matrix for each group. Take one from coef()'s array.")
  }
  x$estimate
}

#' @rdname treecorr_matrix
#' @export
as.data.frame.treecorr_matrix <- function(x, ...) {
  labels <- dimnames(x$estimate)
  first <- c(slice.index(x$estimate, 1L))
  second <- match(labels[[2L]], labels[[1L]])[slice.index(x$estimate, 2L)]
  # A pair that stands in the matrix twice is given once.
  mirrored <- labels[[1L]][first] %in% labels[[2L]]
  kept <- which(is.na(second) | first < second | (first > second & !mirrored))
  at <- arrayInd(kept, dim(x$estimate))
  keys <- Map(function(dim_labels, k) dim_labels[at[, k]], labels, seq_along(labels))
  list2DF(c(keys, lapply(unclass(x)[attr(x, "columns")], `[`, kept)))
}

#' @rdname treecorr_matrix
#' @export
summary.treecorr_matrix <- function(object, ...) {
  pairs <- as.data.frame(object)
  weakness <- if (is.null(pairs[["pvalue"]])) pairs$delta_theta else pairs$pvalue
  `rownames<-`(pairs[order(weakness), ], NULL)
}

#' @rdname treecorr_matrix
#' @exportS3Method generics::tidy
tidy.treecorr_matrix <- function(x, ...) { # nolint.
  pairs <- as.data.frame(x)
  renamed(pairs, c(stats::setNames("estimate", attr(x, "estimate")), broom_names))
}

#' @rdname treecorr_matrix
#' @export
plot.treecorr_matrix <- function(x, ...) {
  labels <- dimnames(x$estimate)
  size <- lengths(labels)[1:2]
  layers <- array(x$estimate, c(size, length(x$estimate) / prod(size)))
  groups <- do.call(paste, expand.grid(labels[-(1:2)]))
  signed <- attr(x, "estimate") != "delta_theta"
  room <- max(graphics::strwidth(unlist(labels[1:2]), "inches")) + 0.4
  old <- graphics::par(mai = c(room, room, 0.6, 0.2))
  on.exit(graphics::par(old))
  for (k in seq_len(dim(layers)[3L])) {
    values <- t(matrix(layers[, , k], size[1L])[size[1L]:1L, , drop = FALSE])
    usual <- list(
      x = 0:size[2L] + 0.5, y = 0:size[1L] + 0.5, z = values, axes = FALSE, xlab = "", ylab = "",
      zlim = if (signed) c(-1, 1) else c(0, max(layers, 1, na.rm = TRUE)),
      col = grDevices::hcl.colors(63L, if (signed) "Blue-Red 2" else "Peach"),
      main = toString(c(x$method, if (length(groups)) groups[k]))
    )
    do.call(graphics::image, utils::modifyList(usual, list(...)))
    graphics::axis(1L, seq_len(size[2L]), labels[[2L]], las = 2L, tick = FALSE)
    graphics::axis(2L, seq_len(size[1L]), rev(labels[[1L]]), las = 1L, tick = FALSE)
    if (all(size <= 12L)) {
      shown <- if (signed) sprintf("%.2f", round(values, 2L) + 0) else round(values) # No "-0.00".
      graphics::text(row(values), col(values), shown)
    }
  }
  invisible(x)
}
