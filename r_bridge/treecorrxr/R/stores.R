#' Zarr stores
#'
#' A store holds more lineages than fit in memory. `open_store` loads none of them: give its result
#' to any function here as the `tree`, for example with `by = "lineage"`. [as.data.frame()] loads
#' what it covers. `write_store` makes a store or adds to one.
#'
#' @inheritParams delta_theta
#' @param path A folder, or a URL that Python's fsspec knows.
#' @param lineages The labels of the lineages to cover. By default all.
#' @param ... For `write_store`, the options for reading, as in [read_lineages()].
#' @param append Whether to add to the store. Its lineages must have other labels.
#' @param overwrite Whether to replace a store that exists.
#' @param storage_options A named list of options for the file system of a URL.
#' @param x A store.
#' @return A `treecorr_store`. `write_store` gives it invisibly.
#' @examplesIf treecorr_available()
#' path <- tempfile(fileext = ".zarr")
#' write_store(simulate_lineages(0.9, lineages = 5, seed = 1), path)
#' store <- open_store(path)
#' delta_theta(store, "x", "y", by = "lineage")
#' head(as.data.frame(open_store(path, lineages = 3)))
#' @export
open_store <- function(path, lineages = NULL, storage_options = NULL) {
  store <- list(path = absolute(path), lineages = lineages, storage_options = storage_options)
  class(store) <- "treecorr_store"
  facts <- call_python("describe", list(tree_source(store)), list())
  structure(c(unclass(store), facts), class = class(store))
}

#' @rdname open_store
#' @export
write_store <- function(tree, path, ..., data = NULL, append = FALSE, overwrite = FALSE,
                        storage_options = NULL) {
  options <- list(
    path = path.expand(path), ...,
    append = append, overwrite = overwrite, storage_options = storage_options
  )
  call_python("write_store", list(tree_source(tree, data)), options)
  invisible(open_store(path, storage_options = storage_options))
}

# A store must stay the same one after setwd().
absolute <- function(path) {
  if (file.exists(path)) normalizePath(path) else path.expand(path)
}

#' @rdname open_store
#' @export
print.treecorr_store <- function(x, ...) {
  cat("A store of lineages at ", redact(x$path), "\n", sep = "")
  nodes <- format(x$n_nodes, big.mark = ",", scientific = FALSE)
  writeLines(strwrap(paste(nodes, "nodes, with the variables", toString(x$variables))))
  invisible(x)
}

#' @rdname open_store
#' @export
as.data.frame.treecorr_store <- function(x, ...) {
  as_lineages(x)
}
