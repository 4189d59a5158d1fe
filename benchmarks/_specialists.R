# Times glmnet and quantreg. A request is a line of tab-separated fields; see _workers.py.

read_workload <- function(folder) {
  numbers <- function(name, what = "double") {
    file <- file.path(folder, name)
    readBin(file, what, file.size(file) / if (what == "double") 8 else 4)
  }
  shape <- numbers("shape")
  X <- if (file.exists(file.path(folder, "indices"))) {
    Matrix::sparseMatrix(i = numbers("indices", "integer"), p = numbers("starts", "integer"),
                         x = numbers("values"), dims = shape[1:2], index1 = FALSE)
  } else {
    matrix(numbers("values"), shape[1], shape[2])
  }
  list(X = X, y = numbers("y"), weights = numbers("weights"), intercept = shape[3] > 0,
       logistic = shape[4] > 0, quantile = shape[5])
}

# Each returns a function that gives the solutions, a column for each weight, once the clock is off.
by_glmnet <- function(w, tol, steps = 0, ...) {
  lambda <- c(w$weights[1] * 2^rev(seq_len(steps)), w$weights)
  fit <- glmnet::glmnet(w$X, w$y, family = if (w$logistic) "binomial" else "gaussian",
                        lambda = lambda, standardize = FALSE, intercept = w$intercept,
                        thresh = tol, maxit = 1e8, ...)
  function() {
    x <- rbind(as.matrix(fit$beta), if (w$intercept) fit$a0)
    x[, pmin(steps + seq_along(w$weights), ncol(x))]
  }
}

by_quantreg <- function(w, method, ...) {
  set.seed(0)
  fit <- method(cbind(w$X, 1), w$y, tau = w$quantile, ...)
  function() fit$coefficients
}

peers <- list(
  "glmnet" = by_glmnet,
  "glmnet in stages" = function(w, tol) by_glmnet(w, tol, steps = 5),
  "glmnet covariance" = function(w, tol) by_glmnet(w, tol, type.gaussian = "covariance"),
  "quantreg fn" = function(w, tol) by_quantreg(w, quantreg::rq.fit.fnb, eps = tol),
  "quantreg pfn" = function(w, tol) by_quantreg(w, quantreg::rq.fit.pfn, eps = tol)
)

input <- file("stdin", "r")
loaded <- ""
while (length(line <- readLines(input, 1))) {
  request <- strsplit(line, "\t")[[1]]
  folder <- request[1]
  if (!requireNamespace(sub(" .*", "", request[2]), quietly = TRUE)) {
    cat("answer missing\n")
    next
  }
  if (folder != loaded) workload <- read_workload(loaded <- folder)
  cat("answer ready\n")
  used <- sum(proc.time()[1:2])
  start <- Sys.time()
  solutions <- suppressWarnings(peers[[request[2]]](workload, as.numeric(request[3])))
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  used <- sum(proc.time()[1:2]) - used
  writeBin(as.numeric(solutions()), file.path(folder, "x"))
  cat("answer", seconds, used, "\n")
}
