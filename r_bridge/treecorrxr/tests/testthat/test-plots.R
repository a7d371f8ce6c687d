need_python()
cells <- simulate_lineages(0.9, seed = 1)

test_that("each plot goes to a file of the type that its name says", {
  file <- tempfile(fileext = c(".png", ".pdf", ".svg"))
  plot_angle(cells, "x", "y", normalize = "pooled", file = file[1], width = 4, dpi = 50)
  plot_generations(cells, file = file[2])
  height <- cells$x
  plot_lineage(cells, height, file = file[3])
  expect_identical(readBin(file[1], "integer", 6, endian = "big")[5:6], c(200L, 250L))
  expect_identical(readChar(file[2], 4), "%PDF")
  expect_match(readLines(file[3]), "height", all = FALSE)
})

test_that("without a file, an image fills the device and its settings stay", {
  file <- tempfile()
  grDevices::pdf(file, width = 4, height = 3)
  margins <- graphics::par("mar")
  plot_lineage(cells, "x", dpi = 50)
  expect_identical(graphics::par("mar"), margins)
  grDevices::dev.off()
  content <- readBin(file, "raw", file.size(file))
  expect_length(grepRaw("/Width 200\\s+/Height 150", content), 1L)
})
