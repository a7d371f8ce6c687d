data_name <- function(xy, tree) {
  where <- spelled(tree, tree, "the tree")
  given <- !vapply(xy, is.null, logical(1L))
  if (any(given)) paste(paste(names(xy)[given], collapse = " and "), "in", where) else where
}

new_result <- function(reply, statistic, method, described, note = NULL) {
  table <- reply$table
  groups <- attr(table, "groups")
  attr(table, "groups") <- NULL
  values <- as.list(table[setdiff(names(table), groups)])
  if (length(groups)) {
    labels <- do.call(paste, c(unname(table[groups]), sep = ":"))
    values <- lapply(values, stats::setNames, labels)
  }
  if (!is.null(reply$generations)) {
    values$generations <- structure(reply$generations, groups = NULL)
  }
  structure(
    c(list(statistic = values[[statistic]]), values, method = method, data.name = described),
    table = table, groups = groups, note = note, class = "treecorr_result"
  )
}

# An htest holds one test, so a result per group stays as it is.
as_htest <- function(result, confidence, ...) {
  if (length(attr(result, "groups"))) {
    return(result)
  }
  interval <- structure(c(result$ci_low, result$ci_high), conf.level = confidence)
  test <- list(..., p.value = result$pvalue, conf.int = interval)
  structure(
    c(test, unclass(result)[setdiff(names(result), names(test))]),
    table = attr(result, "table"), class = c("treecorr_test", "htest")
  )
}

#' Print a result or turn it into a data frame
#'
#' @param x A result of [delta_theta()] or of another statistic of this package.
#' @param digits The significant digits to print.
#' @param rows The most groups to print.
#' @param ... Passed to the method for data frames.
#' @return `print` gives `x` invisibly. `as.data.frame` gives a row per group.
#' @examplesIf treecorr_available()
#' angles <- delta_theta(simulate_lineages(0.9, lineages = 3, seed = 1), by = "lineage")
#' print(angles, digits = 3)
#' as.data.frame(angles)
#' @name treecorr_result
#' @export
print.treecorr_result <- function(x, digits = max(4L, getOption("digits") - 3L), rows = 20L, ...) {
  table <- attr(x, "table")
  cat("\n\t", x$method, "\n\ndata:  ", x$data.name, "\n", sep = "")
  if (length(attr(x, "groups"))) {
    print(utils::head(table, rows), digits = digits, row.names = FALSE, ...)
    if (nrow(table) > rows) {
      cat("and", nrow(table) - rows, "more rows: see as.data.frame()\n")
    }
  } else {
    shown <- paste(names(table), "=", vapply(table, format, "", digits = digits))
    cat(paste0(shown, c(rep(",", length(shown) - 1L), "")), fill = TRUE)
  }
  writeLines(c(strwrap(attr(x, "note")), ""))
  invisible(x)
}

#' @rdname treecorr_result
#' @export
as.data.frame.treecorr_result <- function(x, ...) {
  as.data.frame(attr(x, "table"), ...)
}

#' @rdname treecorr_result
#' @export
as.data.frame.treecorr_test <- as.data.frame.treecorr_result
