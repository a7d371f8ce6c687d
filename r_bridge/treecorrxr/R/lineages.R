#' Read or convert trees
#'
#' `read_lineages` recognises a file by its content. It reads tree files (Newick, NEXUS, BEAST,
#' PhyloXML, Nextstrain), the output of cell trackers, tables, spreadsheets and zarr stores.
#' `as_lineages` converts what is in R already. `node_means` replaces each node's series by its
#' mean. The means of cells that a movie cuts short are biased. [cell_cycles()] leaves those cells
#' out, and so do the tests and fits, which know them by the column `n_obs`.
#'
#' @inheritParams delta_theta
#' @param path A file or folder.
#' @param ... The options below. Every statistic takes them too.
#' @section Options for tables:
#' The tables of ilastik, CellProfiler, Mastodon, Cell-ACDC, btrack, ultrack, napari, motile,
#' laptrack and pycellin need none. The result's attribute `layout` then says which was seen.
#' `columns_taken` names the columns that were guessed, `reading_notes` says what else the reader
#' did, and attributes such as `rows_left_out` count what it left out.
#'
#' | Option | Meaning |
#' | --- | --- |
#' | `node`, `parent` | the columns of the ids; several for each, as in `c("image", "object")` |
#' | `time`, `time_format` | the column that orders a series, and its `strptime` pattern |
#' | `lineage` | the columns of the movie, in which ids may start anew |
#' | `generation`, `root_generation` | the column of the generation, or the roots' |
#' | `paths` | `"prefix"` or `"heap"`, for ids that tell their parent |
#' | `chain` | `TRUE` if there are no ids, and in a `lineage` each row is the last one's daughter |
#' | `detections` | `TRUE` if a row is one detection, and `parent` the previous one |
#' | `merges` | where detections merge: `"error"`, `"cut"`, `"longest"` |
#' | `edges` | for `parent`: a file or data frame of links, or parents named by their children |
#' | `source`, `target` | the columns of `edges` that hold the parent and the child |
#' | `no_parent` | the value that marks a root, though a node has it as its id |
#' | `split_mothers` | `TRUE` if a mother keeps her id, to cut her series at each birth |
#' | `only_child` | whether one follows a `"division"` or a `"gap"` in tracking |
#' | `exclude` | rows to leave out: `list(well = c("B2", "B3"), dead = TRUE)` |
#' | `orphans` | `"error"`; `"root"` for a node whose parent is absent |
#' | `duplicates` | for rows of one node and time: `"error"`, `"first"`, `"last"`, `"mean"` |
#' | `na` | whether NA among a file's text is `"missing"` or a `"label"` |
#' | `encoding`, `sep`, `decimal`, `sheet` | of a file, where they are guessed wrongly |
#'
#' @section Options for other files:
#' | Option | Meaning |
#' | --- | --- |
#' | `format` | the reader, such as `"table"` or `"tree"`, where it is guessed wrongly |
#' | `traits`, `label` | the path of a table of traits, and its column of labels |
#' | `individuals` | `TRUE` takes rows with one label as individuals of a species |
#' | `dim` | a name such as `"gene"`, to read the traits as one matrix, `counts` |
#' | `comments` | `FALSE` skips the values in a tree file's comments |
#' | `length` | for Nextstrain, `"div"` or `"num_date"` |
#' | `tree` | which of a file's trees or types of object to read; only in `read_lineages` |
#'
#' Other readers' options are those of Python's `treecorr_xr.read`. An option that does not apply
#' is an error that lists those that do.
#' @return A data frame with a row per node, or per node and time, which every function here takes
#'   as its `tree`. Add columns and select rows as usual; a node whose parent is gone is a root.
#'   It has the columns `node` (an id), `parent` (-1 for a root) and `node_generation`; where they
#'   apply `time` (the position in a node's series, from 0), `name`, `lineage`, `branch_length` and
#'   `clock` (the real time); and the variables. One with replicates or genes is a matrix.
#' @examplesIf treecorr_available()
#' path <- tempfile(fileext = ".nwk")
#' writeLines("(a[&mass=2]:1,b[&mass=3]:1)root[&mass=1];", path)
#' read_lineages(path)
#'
#' table <- data.frame(cell = c("P", "P", "A"), mother = c(NA, NA, "P"), t = 1:3, size = c(2, 4, 2))
#' cells <- as_lineages(table, node = "cell", parent = "mother", time = "t")
#' node_means(cells)
#' @export
read_lineages <- function(path, ..., data = NULL) {
  call_python("lineages", list(tree_source(path, data)), list(...))
}

#' @rdname read_lineages
#' @export
as_lineages <- function(tree, ..., data = NULL) {
  call_python("lineages", list(tree_source(tree, data)), list(...))
}

#' @rdname read_lineages
#' @export
node_means <- function(tree, ..., data = NULL) {
  call_python("node_means", list(tree_source(tree, data)), list(...))
}

#' One value per cell cycle
#'
#' Summarises each cell's series, from its birth to its division. Missing values are skipped. Of a
#' table with one row per cell, it keeps the cells that were seen from birth to division.
#'
#' Of the cells born late in a movie, only the quick ones divide in time. So only the cells that had
#' time to finish are kept, and the attribute `reading_notes` counts the others.
#'
#' @inheritParams delta_theta
#' @param summary What to take of every series, unless results are named: `"mean"`, `"median"`,
#'   `"first"`, `"last"`, `"change"`, `"linear_rate"`, `"exponential_rate"` or `"duration"`.
#' @param ... Each result as `name = c(column, summary)` or `name = "duration"`, and the options for
#'   reading, as in [read_lineages()].
#' @param whole Whether to give `NA` to the cells whose birth or division was not seen, such as the
#'   first and last of a movie.
#' @return A data frame like that of [read_lineages()], with a row per cell.
#' @examplesIf treecorr_available()
#' cells <- simulate_lineages(0.8, generations = 3, n_obs = list(3, 6), seed = 1)
#' cell_cycles(cells, birth = c("x", "first"), added = c("x", "change"), life = "duration")
#' @export
cell_cycles <- function(tree, summary = "mean", ..., data = NULL, whole = TRUE) {
  call_python("cycles", list(tree_source(tree, data)), list(..., summary = summary, whole = whole))
}

#' Convert to an ape tree
#'
#' ape allows no root with one child, so such nodes are folded into `root.edge`, and trees that
#' never branch are left out, with a warning.
#'
#' @inheritParams delta_theta
#' @param ... The options for reading, as in [read_lineages()].
#' @param variables The names of the variables to keep, or `TRUE` for all, or `FALSE` for none.
#' @return A `phylo`, or a `multiPhylo` if there are several roots. The variables are in its data
#'   frame `$data`, in the order of ape's node numbers.
#' @examplesIf treecorr_available()
#' phy <- as_phylo(simulate_lineages(0.9, generations = 3, seed = 1))
#' phy$data
#' @export
as_phylo <- function(tree, ..., data = NULL, variables = TRUE) {
  call_python("phylo", list(tree_source(tree, data)), list(..., variables = variables))
}

#' Pair two lineages by the names of their nodes
#'
#' Keeps the nodes that both have, such as the cells of two embryos, so that a variable of one can
#' be correlated with a variable of the other.
#'
#' @param a,b Two trees, each in any form that [delta_theta()] takes.
#' @param ... `align = "fraction"` stretches two series of a node to one length, where `"age"`
#'   matches them from their starts. The options for reading apply to both trees.
#' @param suffixes What to add to the names of the variables of `a` and of `b`.
#' @return A data frame like that of [read_lineages()].
#' @examplesIf treecorr_available()
#' a <- data.frame(cell = c("P", "A", "B"), mother = c(NA, "P", "P"), gene = c(1, 2, 4))
#' b <- transform(a, gene = c(3, 5, 9))
#' pair_lineages(a, b, node = "cell", parent = "mother")
#' @export
pair_lineages <- function(a, b, ..., suffixes = c("_a", "_b")) {
  sources <- list(tree_source(a), tree_source(b))
  call_python("pair", sources, list(..., suffixes = as.list(unname(suffixes))))
}

#' Simulate two quantities along a tree
#'
#' Draws `x` and `y`, whose changes correlate at `rho` damped by generation.
#'
#' @param rho From -1 to 1. With `lineages`, it may be one value per lineage.
#' @param generations The number of levels, the root's included: 7 gives 127 nodes.
#' @param ... The options below.
#' @param like A tree to simulate on, in any form that [delta_theta()] takes.
#' @inheritParams delta_theta_test
#' @section Options:
#' | Option | Values, the default first |
#' | --- | --- |
#' | `damping` | `"exponential"`, `"linear"`, `"constant"` |
#' | `branching` | 2; a number per level; `list(low, high)` to draw from |
#' | `n_obs` | none; the length of each node's series; `list(low, high)` to draw from |
#' | `mean`, `std` | of the changes: a number, one per generation, or `list(of_x, of_y)` |
#' | `marginal` | `"gaussian"`, `"gamma"`, `"f"`, `"student_t"`, `"poisson"`; one or two of them |
#' | `lineages` | the number of independent trees |
#' | `replicates` | the number of draws on the same nodes, which makes `x` and `y` matrices |
#' | `increments` | `"difference"`, `"ratio"`, `"raw"` |
#' | `brownian` | `FALSE`; `TRUE` makes the variance grow with `like`'s branch lengths |
#' | `tips_only` | `FALSE`; `TRUE` leaves `NA` at the inner nodes |
#' | `noise`, `noise_rho` | 0, 0: the deviation of measurement error, one or two; its correlation |
#' | `age_trend` | none; the height of a rise that every cell shows after its birth |
#' | `frames` | all; the first and last frame of a movie, which cuts the cells at its ends |
#' | `bins` | 10, for the marginals `"equal_width"` and `"equal_frequency"` |
#' @return A data frame like that of [read_lineages()].
#' @examplesIf treecorr_available()
#' simulate_lineages(0.8, generations = 2, n_obs = list(2, 4), seed = 1)
#' @export
simulate_lineages <- function(rho, generations = 7, ..., like = NULL, seed = NULL) {
  sources <- if (is.null(like)) list() else list(tree_source(like))
  options <- list(rho = unname(rho), generations = generations, ..., seed = draw_seed(seed))
  call_python("simulate", sources, options)
}
