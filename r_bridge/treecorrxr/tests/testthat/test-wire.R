test_that("values survive the wire", {
  value <- list(
    NULL, c(TRUE, NA), c(a = 1L, b = NA), c(NA, NaN, -Inf, 0.1), character(),
    text = c("", NA, "NA", "\u6811", strrep("long", 5000)), as.raw(0:255), factor(c("b", NA)),
    matrix(1:6, 2, dimnames = list(NULL, gene = c("a", "b", "c"))), list(list(), Sys.Date())
  )
  expect_identical(wire_decode(wire_encode(value)), value)
})

test_that("text is UTF-8 whatever its mark and the locale", {
  unmarked <- rawToChar(as.raw(c(0xc3, 0xa9)))
  latin1 <- iconv("\u00e9", "UTF-8", "latin1")
  locale <- Sys.getlocale("LC_CTYPE")
  on.exit(Sys.setlocale("LC_CTYPE", locale))
  Sys.setlocale("LC_CTYPE", "C")
  expect_identical(wire_decode(wire_encode(c(unmarked, latin1))), c("\u00e9", "\u00e9"))
})

test_that("no export masks a name of base R, its default packages or ape", {
  skip_if_not_installed("ape")
  others <- c("base", "stats", "utils", "graphics", "grDevices", "methods", "ape")
  taken <- unlist(lapply(others, getNamespaceExports))
  expect_identical(intersect(getNamespaceExports("treecorrxr"), taken), character())
})

test_that("the install helper refuses what is not treecorr-xr", {
  skip_if_not_installed("reticulate")
  expect_error(install_treecorr(tempdir()), "neither a clone", class = "treecorrxr_error")
  expect_error(install_treecorr("treecorr-xr"), "neither a clone")
  expect_error(install_treecorr(), "where the clone is")
})
