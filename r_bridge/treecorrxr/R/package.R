#' Correlation of two quantities along a tree
#'
#' Do two quantities rise and fall together along a phylogeny or a cell lineage? Start with
#' [tree_report()] or [fit_correlation()], or with `vignette("comparative")`. For a slope see
#' [regress()].
#'
#' The Python package treecorr-xr does the computing, through reticulate. Install it with
#' [install_treecorr()], or set `RETICULATE_PYTHON` to a Python that has it. A script that is run
#' with `treecorr-xr rscript` needs neither.
#'
#' @references Mao, Fan and Hu (2023), *A Geometric Statistic for Quantifying Correlation Between
#'   Tree-Shaped Datasets*. arXiv:2303.06377.
#' @name treecorrxr-package
#' @aliases treecorrxr
#' @keywords internal
NULL
