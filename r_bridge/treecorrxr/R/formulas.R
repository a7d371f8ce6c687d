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
  lacks <- function(wanted) !any(vapply(tables, function(own) all(wanted %in% own), NA))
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

term_value <- function(use, input, call) {
  tables <- tables_of(input)
  wanted <- intersect(all.vars(use$term), unlist(lapply(tables, names)))
  if (!is.call(use$term)) {
    vector <- if (!length(wanted) && !has_hidden_columns(input)) outside(use$label, use$scope)
    return(if (is.null(vector)) use$label else vector)
  }
  if (!length(wanted)) {
    return(evaluate(use, NULL, call))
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
  if (is.matrix(value)) {
    return(structure(`rownames<-`(value[at, , drop = FALSE], NULL), column_of = home))
  }
  structure(unname(value[at]), column_of = home)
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
  if (is.matrix(value) && ncol(value) == 1L) value[, 1L] else value # scale() leaves a matrix.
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
  own <- c(list(rownames(table)), Filter(is.atomic, table))
  any(vapply(own, function(column) identical(as.character(column), labels), NA))
}

# The variables of a term, but for those that it indexes, which is how one aligns them.
elementwise_names <- function(term) {
  if (!is.call(term)) {
    return(all.vars(term))
  }
  if (!is_call_of(term, c("[", "[[", "$"))) unlist(lapply(as.list(term)[-1L], elementwise_names))
}
