#' From data to answers, in one call
#'
#' Runs the analysis that suits the kind of data, and answers in plain words: do `x` and `y` change
#' together, how strongly, is `y` higher where `x` is, and how much of each is inherited? Its
#' caveats take the place of warnings. Each number is that of [delta_theta_test()],
#' [fit_correlation()], [regress()] or [correlate_relatives()], and comes with the call that repeats
#' it. With one variable, as in `tree_report(~ x, cells)`, it answers how much that is inherited.
#'
#' The report prints as text. In an HTML document that knitr makes it shows as a page, with figures,
#' a Methods paragraph and the calls.
#'
#' @inheritParams delta_theta
#' @param ... `by` and `given` as in [delta_theta()], and the options for reading.
#' @param seed Of the angle's test. The same input gives the same report.
#' @param file Where to write the page, as one file with nothing to fetch. It must end in `.html`.
#' @return A list of the class `treecorr_report`:
#'
#' | Field | Holds |
#' | --- | --- |
#' | `table` | the `row`, `question`, `estimate`, `ci_low`, `ci_high`, `pvalue` and `call` |
#' | `caveats` | what still may mislead |
#' | `methods` | a paragraph for a paper, and the works that it cites |
#' | `data` | the data as they were analysed, if the calls need them |
#'
#' The calls name your own tree and data. If terms were computed or options for reading were given,
#' they name `report$data`, and so run once the result is called `report`. [as.data.frame()] gives
#' the table.
#' @examplesIf treecorr_available()
#' cells <- simulate_lineages(0.7, 5, lineages = 12, damping = "constant", seed = 1)
#' report <- tree_report(~ x + y, cells)
#' report
#' report$table["rho", "call"]
#' @export
tree_report <- function(tree, x = NULL, y = NULL, ..., data = NULL, seed = 0, file = NULL) {
  request <- request_of("report", environment(), list(..., seed = seed), sizes = 1:2)
  request$options <- c(request$options, list(
    file = if (!is.null(file)) path.expand(file),
    knitting = isTRUE(getOption("knitr.in.progress")) && knitr::is_html_output(),
    names = object_names(request, parent.frame())
  ))
  report <- send(request)
  rownames(report$table) <- make.unique(report$table$row)
  structure(report, class = "treecorr_report")
}

# What the caller's code calls the tree and the data, if they alone hold all the variables.
object_names <- function(request, scope) {
  source <- request$sources[[1L]]
  symbols <- Filter(is.name, as.list(request$call)[-1L])
  found <- lapply(unname(Filter(length, source[c("tree", "data")])), function(value) {
    same <- function(symbol) identical(get0(as.character(symbol), scope), value)
    if (is.character(value)) value else Find(same, symbols)
  })
  plain <- vapply(source$variables, function(value) length(value) <= 1L, NA)
  if (all(plain, lengths(found) == 1L)) lapply(found, deparse1, backtick = TRUE) else list()
}

#' @export
print.treecorr_report <- function(x, ...) {
  writeLines(x$text)
  invisible(x)
}

#' @export
as.data.frame.treecorr_report <- function(x, ...) {
  as.data.frame(x$table, ...)
}

#' @exportS3Method knitr::knit_print
knit_print.treecorr_report <- function(x, ...) { # nolint.
  if (is.null(x[["html"]])) {
    return(print(x))
  }
  # A backtick in a name must not end the raw block.
  knitr::asis_output(paste0("\n```{=html}\n", gsub("`", "&#96;", x$html, fixed = TRUE), "\n```\n"))
}
