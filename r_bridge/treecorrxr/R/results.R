# The one kind of result that the statistics give, and how it prints.

# `estimate` names the column that the statistic is about, and `method` is its title.
new_result <- function(request, estimate, method, note = NULL) {
  reply <- with_warnings(send(request))
  if (isTRUE(request$has_response) && estimate %in% c("rho", "r")) {
    note <- paste(estimate, "is a correlation, not a slope. For the slope of y ~ x, use regress().")
  }
  table <- reply$table
  groups <- attr(table, "groups")
  attr(table, "groups") <- NULL
  values <- as.list(table[setdiff(names(table), groups)])
  if (length(groups)) {
    labels <- do.call(paste, c(unname(table[groups]), sep = ":"))
    values <- lapply(values, stats::setNames, labels)
  }
  usual <- list(
    statistic = values[[estimate]],
    estimate = if (length(groups)) values[[estimate]] else unlist(values[estimate]),
    p.value = values[["pvalue"]],
    conf.int = if (!is.null(values[["ci_low"]])) {
      limits <- side_by_side(unname(values[c("ci_low", "ci_high")]), length(groups))
      structure(limits, conf.level = reply$settings$confidence)
    }
  )
  details <- lapply(reply$details, structure, groups = NULL)
  structure(
    c(Filter(length, usual), values, details, method = method, data.name = request$described),
    table = table, groups = groups, estimate = estimate, settings = reply$settings, note = note,
    warnings = reply$warnings, picture = reply$picture, request = without_secrets(request),
    class = "treecorr_result"
  )
}

# Add to a reply the warnings that came with it.
with_warnings <- function(reply) {
  warnings <- character()
  reply <- withCallingHandlers(reply, treecorrxr_warning = function(found) {
    warnings <<- c(warnings, conditionMessage(found))
  })
  c(reply, list(warnings = warnings))
}

# Several numbers of one result are a vector, and those of many a matrix with a row for each.
side_by_side <- function(columns, many) {
  if (many) do.call(cbind, columns) else unlist(columns)
}

# A result keeps its request, for confint() and plot(), and may be saved and passed on.
without_secrets <- function(request) {
  request$options$storage_options <- NULL
  request[c("call", "has_response")] <- NULL
  request$sources <- lapply(request$sources, function(source) {
    if (inherits(source$tree, "treecorr_store")) {
      source$tree$storage_options <- NULL
      source$tree$path <- redact(source$tree$path)
    } else if (is.character(source$tree)) {
      source$tree <- redact(source$tree)
    }
    source
  })
  request
}

is_many <- function(result) {
  length(attr(result, "groups")) > 0L
}

# Add an htest's fields, each from the columns that `...` names. One test is an htest; many have
# the same fields, with an element or a row for each.
as_test <- function(result, alternative, ...) {
  fields <- lapply(list(...), function(columns) {
    values <- stats::setNames(unclass(result)[columns], names(columns))
    if (is_many(result) && length(values) == 1L) {
      return(values[[1L]])
    }
    side_by_side(values, is_many(result))
  })
  fields$alternative <- alternative
  result[names(fields)] <- fields
  if (!is_many(result)) {
    class(result) <- c("treecorr_test", class(result), "htest")
  }
  result
}

#' Results
#'
#' Every statistic gives a list of the class `treecorr_result`. A field has the same name for one
#' result and for many, as with `by`: a number then becomes a vector named by group, and a pair of
#' numbers a matrix with a row per group.
#'
#' | Field | Holds |
#' | --- | --- |
#' | `statistic`, `estimate` | the angle or the correlation |
#' | `p.value`, `conf.int` | where the statistic has them |
#' | `n_used`, `n_dropped` | the numbers of changes or contrasts |
#' | `method`, `data.name` | words for printing |
#'
#' Each column of `as.data.frame()` is a field too. The columns are called as in Python: `pvalue`,
#' `ci_low` and `ci_high`. [tidy()][treecorr_methods] gives them broom's names.
#'
#' Printing says in a sentence what was done, and shows the sign and the side of a test. `summary`
#' adds the rest of the model, the values per generation, what the reader did, and any warnings.
#' `attr(x, "settings")` lists all the options that made a result, and `treecorr_version`.
#'
#' @param x,object A result of [fit_correlation()] or of another statistic of this package.
#' @param digits The significant digits to print.
#' @param rows The most groups to print.
#' @param ... Passed to the method for data frames.
#' @return `print` gives `x` invisibly. `as.data.frame` gives a row per group. `summary` gives a
#'   list whose `coefficients` are a matrix.
#' @seealso [treecorr_methods] for `coef`, `confint`, `plot` and the like.
#' @examplesIf treecorr_available()
#' cells <- simulate_lineages(0.9, lineages = 3, seed = 1)
#' fits <- fit_correlation(~ x + y, cells, by = "lineage")
#' print(fits, digits = 3)
#' fits$conf.int
#' as.data.frame(fits)
#' summary(fit_correlation(~ x + y, cells))
#' @name treecorr_result
#' @export
print.treecorr_result <- function(x, digits = max(4L, getOption("digits") - 3L), rows = 20L, ...) {
  table <- attr(x, "table")
  names(table)[names(table) == "pvalue"] <- "p.value"
  request <- attr(x, "request")
  typed <- c(names(request$options), request$sources[[1L]]$roles)
  asked <- any(c("noise", "reverting", "errors") %in% typed)
  if (!asked) { # summary() has the rest of the model.
    table <- table[!grepl("^(noise_|half_life|loglik|aic|pooled|long_run|n_gross)", names(table))]
  }
  print_heading(x)
  if (is_many(x)) {
    print_rows(table, rows, digits, ...)
  } else {
    print_pairs(table, digits)
  }
  if (asked) {
    print_inheritance(x, digits)
  }
  writeLines(c(setting_lines(x), strwrap(attr(x, "note")), ""))
  invisible(x)
}

#' @rdname treecorr_result
#' @export
print.treecorr_test <- function(x, ...) {
  lines <- utils::capture.output(print(structure(unclass(x), class = "htest"), ...))
  writeLines(c(lines[-length(lines)], setting_lines(x), ""))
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

#' @rdname treecorr_result
#' @export
summary.treecorr_result <- function(object, ...) {
  coefficients <- cbind(
    Estimate = stats::coef(object),
    if (!is.null(object[["conf.int"]])) stats::confint(object),
    p.value = object[["p.value"]]
  )
  structure(list(result = object, coefficients = coefficients), class = "summary.treecorr_result")
}

#' @rdname treecorr_result
#' @export
print.summary.treecorr_result <- function(x, digits = max(4L, getOption("digits") - 3L),
                                          rows = 20L, ...) {
  result <- x$result
  print_heading(result)
  writeLines(c(setting_lines(result), ""))
  print_rows(as.data.frame(x$coefficients), rows, digits, row_names = TRUE)
  cat("\n")
  rest <- attr(result, "table")
  rest[c(attr(result, "estimate"), "ci_low", "ci_high", "pvalue")] <- NULL
  if (is_many(result)) {
    print_rows(rest, rows, digits)
  } else {
    print_pairs(rest, digits)
    print_inheritance(result, digits)
    # Contrasts have no generations, and those without a change have nothing to show.
    generations <- result[["generations"]]
    if (!is.null(generations) && !takes_contrasts(result)) {
      cat("\nBy generation:\n")
      print_rows(generations[stats::complete.cases(generations), ], rows, digits)
    }
  }
  print_notes(result)
  invisible(x)
}

print_notes <- function(result) {
  notes <- attr(result, "settings")[["reading_notes"]]
  if (length(notes)) {
    writeLines(c("", strwrap(paste("Reading:", notes), exdent = 2L)))
  }
  for (message in attr(result, "warnings")) {
    writeLines(c("", strwrap(paste("Warning:", message), exdent = 2L)))
  }
  cat("\n")
}

print_heading <- function(result) {
  cat("\n\t", result$method, "\n\ndata:  ", result$data.name, "\n", sep = "")
}

print_rows <- function(table, rows, digits, ..., row_names = FALSE) {
  print(utils::head(table, rows), digits = digits, row.names = row_names, ...)
  if (nrow(table) > rows) {
    cat("and", nrow(table) - rows, "more rows: see as.data.frame()\n")
  }
}

print_pairs <- function(table, digits) {
  if (!length(table)) {
    return(invisible())
  }
  shown <- paste(names(table), "=", vapply(table, format, "", digits = digits))
  cat(paste0(shown, c(rep(",", length(shown) - 1L), "")), fill = TRUE)
}

print_inheritance <- function(result, digits) {
  if (is.matrix(result[["inheritance"]])) {
    shown <- lapply(result[paste0("inheritance", c("", "_low", "_high"))], signif, digits - 1L)
    cells <- do.call(sprintf, c("%s (%s to %s)", unname(shown)))
    cat("inheritance:\n")
    print(noquote(array(cells, dim(shown[[1L]]), dimnames(shown[[1L]]))))
  }
}

takes_contrasts <- function(result) {
  settings <- attr(result, "settings")
  any(c(settings[["increments"]], settings[["model"]]) %in% c("contrasts", "tips", "individuals"))
}

# The library's sentence on what was done, with its Greek letters spelt out as in the fields.
description_lines <- function(settings) {
  text <- as.character(settings[["description"]])
  strwrap(gsub("\u03bb", "lambda", gsub("\u03c1", "rho", text)))
}

setting_lines <- function(result) {
  settings <- attr(result, "settings")
  sign <- settings[["sign"]]
  lines <- c(
    groups = if (!is.null(settings[["group_a"]])) {
      paste0("a = ", settings$group_a, ", b = ", settings$group_b)
    },
    part = if (!is.null(settings[["part"]])) {
      c(total = "all the variation", inherited = "only what is inherited")[[settings$part]]
    },
    increments = if (is_plain(settings)) increment_words(settings),
    damping = if (is_plain(settings) && !takes_contrasts(result)) settings[["damping"]],
    sign = sign_words(sign, result[["sign"]]),
    interval = if (!is.null(result[["conf.int"]]) && !inherits(result, "htest")) {
      toString(c(paste(100 * settings$confidence, "percent interval"), settings[["interval"]]))
    },
    test = if (!is.null(result[["p.value"]])) {
      # Only the angle's test has a side.
      if (attr(result, "estimate") != "delta_theta" || sign == "auto") {
        "two-sided"
      } else {
        paste("one-sided, for a", if (sign > 0) "positive" else "negative", "correlation")
      }
    }
  )
  c(description_lines(settings), if (length(lines)) paste0(names(lines), ": ", lines))
}

# Whether the increments are taken as they are, and not through a model that the data chose.
is_plain <- function(settings) {
  is.null(settings[["model"]]) || settings[["model"]] == "paper"
}

increment_words <- function(settings) {
  kind <- settings[["increments"]]
  if (is.null(kind)) {
    return(NULL)
  }
  words <- c(
    difference = "differences", ratio = "ratios", raw = "the values themselves",
    contrasts = "independent contrasts",
    auto = "differences, or contrasts if only tips have values"
  )
  toString(c(
    words[[kind]],
    if (kind != "contrasts" && isTRUE(settings[["brownian"]])) "scaled by the time they took",
    if (kind != "contrasts" && isFALSE(settings[["division"]])) "without those across a division"
  ))
}

sign_words <- function(sign, chosen) {
  if (is.null(sign)) {
    return(NULL)
  }
  words <- function(sign) if (isTRUE(sign < 0)) "negative (y is mirrored)" else "positive"
  if (sign != "auto") {
    return(words(sign))
  }
  toString(c(if (length(chosen) == 1L) words(chosen), "chosen from the data"))
}
