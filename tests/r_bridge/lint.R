# The R package's part of `make lint`: lintr finds nothing, and the help pages are current.
package <- "r_bridge/treecorrxr"
stopifnot(file.copy(package, tempdir(), recursive = TRUE))
copy <- file.path(tempdir(), "treecorrxr")
suppressMessages(roxygen2::roxygenise(copy)) # This also loads the functions, which lintr needs.

pages <- function(folder) {
  files <- c("NAMESPACE", file.path("man", dir(file.path(folder, "man"))))
  sapply(files, function(file) readLines(file.path(folder, file)))
}
if (!identical(pages(copy), pages(package))) {
  stop("The help pages are out of date. Run roxygen2::roxygenise(\"", package, "\").")
}
found <- lintr::lint_package(copy)
print(found)
quit(status = length(found) > 0)
