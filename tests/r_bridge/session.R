# Run all that needs Python through reticulate, in one session, since starting both takes seconds.
# Each part writes what it printed to NAME.txt, and ends with "Done." unless it failed.
library(treecorrxr)
arguments <- commandArgs(TRUE)
package <- arguments[1]
shared <- arguments[2]
grDevices::pdf(NULL)

part <- function(name, code) {
  sink(paste0(name, ".txt"))
  on.exit(sink())
  tryCatch(cat({code; "\nDone.\n"}), error = function(cause) cat(conditionMessage(cause), "\n"))
}

part("testthat", testthat::test_dir(
  file.path(package, "tests", "testthat"),
  package = "treecorrxr", load_package = "installed", reporter = "check"
))

part("examples", for (page in tools::Rd_db(dir = package)) {
  tools::Rd2ex(page, script <- tempfile())
  if (file.exists(script)) source(script, local = new.env(), print.eval = TRUE)
})

if (!is.na(shared)) {
  scope <- list2env(list(cases = file.path(dirname(shared), "cases", "phylo"), data = shared))
  part("shared", testthat::test_dir("shared", reporter = "check", env = scope))
  part("page", source("page.R", local = new.env(), print.eval = TRUE))
}

# It comes last, because it attaches packages that the others must do without.
part("vignette", tools::buildVignette("comparative.Rmd", tangle = FALSE, clean = FALSE))
