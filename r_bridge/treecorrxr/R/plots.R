#' Plots
#'
#' `plot_angle` shows the normalised changes and the wedge whose width is the angle.
#' `plot_lineage` draws the tree, coloured by a variable. `plot_generations` shows the correlation
#' in each generation with the fitted damping.
#'
#' Python draws them. They appear as an image on the current graphics device, or go to `file`,
#' where PDF and SVG are vector graphics.
#'
#' @inheritParams delta_theta
#' @param variable The name of a column, or a vector, as for `x`.
#' @param ... The options of the statistic that is shown, and those for reading. `plot_lineage`
#'   takes those of Python's `ds.treecorr.plot.tree`, such as `labels = "tips"`, `cmap` and `along`.
#' @param file A file to write, of a type that its ending names, such as `"angle.pdf"`.
#' @param width,height The size in inches. By default that of the device, or 7 by 5 for a file.
#' @param dpi Pixels per inch.
#' @return `file`, invisibly.
#' @examplesIf treecorr_available()
#' cells <- simulate_lineages(0.9, seed = 1)
#' plot_angle(cells, "x", "y")
#' plot_lineage(cells, "x")
#' plot_generations(cells, "x", "y", file = tempfile(fileext = ".pdf"))
#' @export
plot_angle <- function(tree, x = NULL, y = NULL, ..., data = NULL, file = NULL, width = NULL,
                       height = NULL, dpi = 150) {
  source <- tree_source(tree, data, named_xy(environment()))
  draw("plot_angle", source, list(...), file, width, height, dpi)
}

#' @rdname plot_angle
#' @export
plot_lineage <- function(tree, variable = NULL, ..., data = NULL, file = NULL, width = NULL,
                         height = NULL, dpi = 150) {
  variables <- stats::setNames(list(variable), spelled(variable, substitute(variable), "variable"))
  draw("plot_tree", tree_source(tree, data, variables), list(...), file, width, height, dpi)
}

#' @rdname plot_angle
#' @export
plot_generations <- function(tree, x = NULL, y = NULL, ..., data = NULL, file = NULL, width = NULL,
                             height = NULL, dpi = 150) {
  source <- tree_source(tree, data, named_xy(environment()))
  draw("plot_generations", source, list(...), file, width, height, dpi)
}

draw <- function(action, source, options, file, width, height, dpi) {
  size <- if (is.null(file)) graphics::par("fin") else c(7, 5)
  figure <- list(
    file = if (!is.null(file)) path.expand(file),
    width = c(width, size[1L])[1L], height = c(height, size[2L])[1L], dpi = dpi
  )
  image <- call_python(action, list(source), c(options, figure), call = sys.call(-1L))
  if (is.null(file)) {
    old <- graphics::par(mar = c(0, 0, 0, 0))
    on.exit(graphics::par(old))
    graphics::plot.new()
    graphics::plot.window(c(0, ncol(image)), c(0, nrow(image)), asp = 1, xaxs = "i", yaxs = "i")
    graphics::rasterImage(image, 0, 0, ncol(image), nrow(image))
  }
  invisible(file)
}
