need_python()

# Run each row's call as a user would, where the report was made.
expect_repeated <- function(report, scope = parent.frame()) {
  table <- report$table
  testthat::expect_true("memory_x" %in% table$row)
  testthat::expect_false(anyNA(table$estimate))
  relations <- c(sisters = "sisters", cousins = "cousins", memory = "mother-daughter")
  for (rows in split(table, table$row)) {
    kind <- sub("_.*", "", rows$row[1])
    found <- eval(str2lang(rows$call[1]), scope)
    numbers <- do.call(rbind, lapply(if (is.object(found)) list(found) else found, function(one) {
      if (inherits(one, "treecorr_result")) {
        kept <- is.null(one[["n"]]) | grepl(paste0("(^|:)", relations[kind]), names(coef(one)))
        return(cbind(coef(one), confint(one))[kept, ])
      }
      if (kind %in% c("slope", "trend")) {
        return(c(coef(one)[2], confint(one)[2, ]))
      }
      c(one$pagel_lambda, one$pagel_lambda_low, one$pagel_lambda_high)
    }))
    wanted <- as.matrix(rows[c("estimate", "ci_low", "ci_high")])
    testthat::expect_equal(c(numbers), c(wanted), tolerance = 1e-6, label = rows$call[1])
  }
}

case <- brownian()
phy <- case$phy
traits <- data.frame(a = case$a, b = case$b, size = stats::rnorm(60))

test_that("the calls name the user's objects, and repeat the numbers on tips", {
  report <- tree_report(~ a + b | size, traits, phy)
  expect_identical(report$table["slope", "call"], "regress(b ~ a + size, phy, data = traits)")
  expect_null(report[["data"]])
  expect_repeated(report)
  expect_output(print(report), "Do .* change together")
  expect_identical(as.data.frame(report), report$table)
})

test_that("computed terms and groups are repeated from the data in the report", {
  report <- tree_report(~ exp(a) + I(2 * b), traits, phy, by = ~ cut(size, c(-9, 0, 9)))
  expect_match(report$table$call, "report$data", fixed = TRUE)
  expect_repeated(report)
})

test_that("on cells, any name stays a name in the calls and on the page", {
  cells <- simulate_lineages(0.7, 4, lineages = 12, damping = "constant", seed = 1)
  odd <- c("`); stop(\"x\") #\\", "<b>\n```\nif")
  names(cells)[match(c("x", "y"), names(cells))] <- odd
  file <- tempfile(fileext = ".html")
  expect_repeated(tree_report(cells, odd[1], odd[2], file = file))
  page <- paste(readLines(file), collapse = "\n")
  expect_match(page, "fit_correlation(cells, ", fixed = TRUE)
  expect_no_match(page, "<b>\n|ds[.]treecorr|=True")
})

test_that("on series the calls go through the cell cycles", {
  movie <- simulate_lineages(0.7, 4, n_obs = 6, lineages = 8, damping = "constant", seed = 1)
  report <- tree_report(~ x + y, movie)
  expect_identical(report$table["slope", "call"], "regress(y ~ x, cell_cycles(movie))")
  expect_repeated(report)
})

test_that("one variable gets a report on how much it is inherited", {
  cells <- simulate_lineages(0.7, 4, lineages = 12, damping = "constant", seed = 1)
  report <- tree_report(~x, cells)
  expect_false(any(c("rho", "memory_y") %in% report$table$row))
  expect_repeated(report)
  table <- with(cells, data.frame(cell = node, mother = parent, x))
  table$birth <- 10 * cells$node_generation + cells$node %% 3
  table$division <- ifelse(cells$node %in% cells$parent, table$birth + 9, NA)
  cells$fate <- factor(cells$y > 0, labels = c("red", "green"))
  expect_repeated(tree_report(~x, table))
  expect_repeated(tree_report(~ x + fate, cells))
})

test_that("neither the page nor a plot overwrites a file that is read", {
  files <- tempfile(fileext = c(".csv", ".html", ".png"))
  utils::write.csv(simulate_lineages(0.7, 4, seed = 1), files[1], row.names = FALSE)
  before <- readLines(files[1])
  skip_if_not(all(file.link(files[1], files[-1])))
  expect_error(tree_report(~ x + y, files[1], file = files[1]), "must end in .html")
  expect_error(tree_report(~ x + y, files[1], file = files[2]), "would be overwritten")
  expect_error(plot_angle(~ x + y, files[1], file = files[3]), "would be overwritten")
  expect_identical(readLines(files[1]), before)
})
