# Formulas: their terms, and the values that R finds for them.

is_call_of <- function(expression, names) {
  is.call(expression) && is.name(expression[[1L]]) && as.character(expression[[1L]]) %in% names
}

formula_uses <- function(formula, sizes, call) {
  scope <- environment(formula)
  right <- formula[[length(formula)]]
  given <- NULL
  if (is_call_of(right, "|")) {
    given <- term_uses(right[[3L]], scope, "given", call)
    right <- right[[2L]]
  }
  left <- if (length(formula) == 3L) term_uses(formula[[2L]], scope, "", call)
  uses <- c(term_uses(right, scope, "", call), left)
  if (is.null(sizes)) { # Any number of terms, and a dot for all variables.
    return(c(if (!identical(right, quote(.))) uses, given))
  }
  if (!length(uses) %in% sizes) {
    refuse(
      call, "The formula has ", length(uses), ngettext(length(uses), " term", " terms"),
      " but needs ", paste(sizes, collapse = " or "),
      if (2L %in% sizes) ": ~ a + b, or ~ a + b | size to allow for size." else ": ~ a."
    )
  }
  c(uses, given)
}

term_uses <- function(term, scope, role, call) {
  if (is_call_of(term, c("+", "("))) {
    return(do.call(c, lapply(as.list(term)[-1L], term_uses, scope, role, call)))
  }
  if (is.numeric(term) && role == "errors") {
    return(list(use_of(term, NULL, format(term), role)))
  }
  label <- if (is.name(term) || is.character(term)) as.character(term) else deparse1(term)
  if (is_call_of(term, c("-", "*", "/", ":", "^", "%in%", "|", "~"))) {
    refuse(call, "Join a formula's terms with +. To compute ", label, ", write I(", label, ").")
  }
  list(list(term = term, scope = scope, label = label, role = role, may_follow_rows = TRUE))
}

# The tables in which R can look up a term, the first before the second.
tables_of <- function(input) {
  data <- if (is_table(input$data)) as.data.frame(input$data)
  Filter(is.data.frame, list(data = data, tree = input$tree))
}

# Whether some variables are in a file or an object that only Python takes apart.
has_hidden_columns <- function(input) {
  tree <- input$tree
  if (!is.null(input$data) && !is_table(input$data)) {
    return(TRUE)
  }
  if (inherits(tree, c("phylo", "multiPhylo"))) {
    trees <- if (inherits(tree, "phylo")) list(tree) else unclass(tree)
    return(is.null(input$data) && any(vapply(trees, function(phy) "data" %in% names(phy), NA)))
  }
  !is.data.frame(tree)
}

# Whether the terms can only be evaluated once Python has made one table of the input.
must_load <- function(input, uses) {
  tables <- lapply(tables_of(input), names)
  lacks <- function(wanted) !any(vapply(tables, function(columns) all(wanted %in% columns), NA))
  any(vapply(uses, FUN.VALUE = NA, function(use) {
    wanted <- all.vars(use$term)
    if (!has_hidden_columns(input)) {
      wanted <- intersect(wanted, unlist(tables))
    } else if (is.name(use$term)) {
      # Python looks up a bare name, so that a store stays lazy, unless it could mean a vector too.
      stored <- if (inherits(input$tree, "treecorr_store")) input$tree$variables
      wanted <- if (!is.null(labels_of(outside(use$label, use$scope)))) setdiff(wanted, stored)
    }
    length(wanted) > 0L && lacks(wanted)
  }))
}

# The vector that a name stands for outside the data, if any.
outside <- function(name, scope) {
  value <- get0(name, scope)
  if (is.atomic(value) && length(value) > 1L) value
}

# Give a column's name or a vector, whose attribute "column_of" may name the table it belongs to.
value_of <- function(use, input, call) {
  value <- if (is.null(use$term)) use$value else term_value(use, input, call)
  loose <- length(value) > 1L && is.null(labels_of(value)) && is.null(attr(value, "column_of"))
  if (loose && isTRUE(use$may_follow_rows) && identical(names(tables_of(input)), "data")) {
    attr(value, "column_of") <- "data"
  }
  value
}

# Give each value as a list: of itself, or of its columns if it is a matrix that stands for several
# variables, as poly() does. A matrix of replicates stays whole, since it goes with those of x or y.
split_matrices <- function(values, roles, input) {
  found <- lapply(values, matrix_of, input)
  built <- vapply(values, function(value) isTRUE(attr(value, "built")), NA)
  columns <- lapply(found, function(block) list(ncol(block), colnames(block)))
  hidden <- has_hidden_columns(input) || any(vapply(values[roles == ""], is.null, NA))
  replicates <- !built & (hidden | columns %in% columns[roles == "" & !built])
  lapply(seq_along(values), function(k) {
    block <- found[[k]]
    label <- names(values)[k]
    if (is.null(block) || !roles[k] %in% c("given", "errors") || replicates[k]) {
      return(values[k])
    }
    each <- lapply(seq_len(ncol(block)), function(j) {
      structure(block[, j], column_of = attr(block, "column_of"))
    })
    stats::setNames(each, paste0(label, "[, ", seq_along(each), "]"))
  })
}

# The matrix that a value is or names, if any.
matrix_of <- function(value, input) {
  if (is.character(value) && length(value) == 1L) {
    tables <- Filter(function(table) is.matrix(table[[value]]), tables_of(input))
    if (length(tables)) structure(unname_rows(tables[[1L]][[value]]), column_of = names(tables)[1L])
  } else if (is.matrix(value)) {
    value
  }
}

unname_rows <- function(values) {
  `rownames<-`(values, NULL)
}

term_value <- function(use, input, call) {
  tables <- tables_of(input)
  wanted <- intersect(all.vars(use$term), unlist(lapply(tables, names)))
  if (!is.call(use$term)) {
    vector <- if (!length(wanted) && !has_hidden_columns(input)) outside(use$label, use$scope)
    return(if (is.null(vector)) use$label else vector)
  }
  if (!length(wanted)) {
    return(without_infinite(evaluate(use, NULL, call), use$label, TRUE, NULL, call))
  }
  home <- names(Filter(function(table) all(wanted %in% names(table)), tables))[1L]
  table <- tables[[home]]
  # A loaded phylogeny has empty rows for its inner nodes, which mean() and the like must not see.
  rows <- !isTRUE(input$loaded) | rowSums(!is.na(table[wanted])) > 0L
  value <- evaluate(use, if (all(rows)) table else table[rows, , drop = FALSE], call)
  if (NROW(value) != sum(rows)) {
    refuse(call, use$label, " has ", NROW(value), " values for the table's ", sum(rows), " rows.")
  }
  at <- ifelse(rows, cumsum(rows), NA)
  built <- attr(value, "built")
  value <- if (is.matrix(value)) unname_rows(value[at, , drop = FALSE]) else unname(value[at])
  known <- rowSums(is.na(table[wanted])) == 0L
  tips <- if (inherits(input$tree, "phylo")) input$tree$tip.label
  value <- without_infinite(value, use$label, known, row_labels(table, tips), call)
  structure(value, column_of = home, built = built)
}

# Leave out the rows that a term such as log(0) loses, of those whose values are `known`. A few are
# taken for failed measurements. More are part of the data, and leaving them out would bias it.
without_infinite <- function(value, label, known, labels, call) {
  if (!is.double(value)) {
    return(value)
  }
  bad <- is.infinite(value) | is.nan(value)
  lost <- which(known & rowSums(as.matrix(bad)) > 0L)
  if (length(lost)) {
    labels <- Find(length, list(labels, labels_of(value), seq_len(NROW(value))))
    n_rows <- sum(rep_len(known, NROW(value)))
    found <- paste0(
      label, " is infinite or undefined in ", length(lost), " of ", n_rows, " rows: ",
      listing(labels[lost]), "."
    )
    if (length(lost) > max(1, 0.05 * n_rows)) {
      refuse_data(
        call, found, " Leaving out so many would bias the result. For counts with zeros, use ",
        "log1p(). If they are failed measurements, set them to NA."
      )
    }
    caution(call, found, " They are left out.")
    value[bad] <- NA
  }
  value
}

# What a user calls the rows of a table: the tips' or cells' labels, or else its row names.
row_labels <- function(table, tips) {
  if (all(rownames(table) %in% tips)) {
    return(rownames(table))
  }
  text <- Filter(function(column) is.character(column) || is.factor(column), as.list(table))
  options <- c(list(rownames(table)), lapply(text, as.character))
  matches <- vapply(options, function(text) sum(c(text, chartr(" ", "_", text)) %in% tips), 0L)
  cells <- if ("node_generation" %in% names(table)) text[["name"]]
  best <- if (any(matches > 0L) || is.null(cells)) options[[which.max(matches)]] else cells
  ifelse(is.na(best), rownames(table), as.character(best))
}

evaluate <- function(use, table, call) {
  value <- tryCatch(eval(use$term, table, use$scope), error = function(cause) {
    refuse(call, "R cannot evaluate ", use$label, ": ", conditionMessage(cause))
  })
  if (!is.atomic(value) || NROW(value) < 2L) {
    refuse(call, use$label, " must give a vector, with a value for each row or label.")
  }
  if (!is_aligned(use, table, labels_of(value))) {
    refuse(
      call, use$label, " combines values whose labels differ, or are in different orders. ",
      "Make them columns of one data frame."
    )
  }
  if (!is.matrix(value)) {
    return(value)
  }
  if (ncol(value) == 1L) { # scale() leaves a matrix.
    return(value[, 1L])
  }
  operands <- lapply(all.vars(use$term), function(name) {
    if (name %in% names(table)) table[[name]] else get0(name, use$scope)
  })
  widths <- vapply(operands, function(operand) if (is.matrix(operand)) ncol(operand) else 1L, 0L)
  structure(value, built = !ncol(value) %in% widths)
}

# R's arithmetic goes by position, so it would mix up species whose labels are in different orders.
is_aligned <- function(use, table, labels) {
  others <- setdiff(elementwise_names(use$term), names(table))
  orders <- lapply(others, function(name) labels_of(outside(name, use$scope)))
  if (length(unique(Filter(length, orders))) > 1L) {
    return(FALSE)
  }
  if (is.null(table) || is.null(labels) || anyDuplicated(labels)) {
    return(TRUE)
  }
  candidates <- c(list(rownames(table)), Filter(is.atomic, table))
  any(vapply(candidates, function(column) identical(as.character(column), labels), NA))
}

# The variables of a term, but for those that it indexes, which is how one aligns them.
elementwise_names <- function(term) {
  if (!is.call(term)) {
    return(all.vars(term))
  }
  if (!is_call_of(term, c("[", "[[", "$"))) unlist(lapply(as.list(term)[-1L], elementwise_names))
}
