# The ordinary figures of pooled rows, from R's glm, survival and sandwich. reference.py drives it.
#
# Each line of standard input names a folder with job.R and cells.bin, and is answered once
# figures.csv is there. A category's label begins with "=", so that R names its term as cordp does.
suppressMessages({
  library(survival)
  library(sandwich)
})

figures <- function(statistic, level, value, error = NA, group = "") {
  if (length(value) == 0) return(NULL)
  data.frame(group, statistic, level = as.character(level), value = as.numeric(value),
             error = as.numeric(error), row.names = NULL)
}

counts <- function(statistic, level, value, group = "") {
  figures(statistic, level, value, sqrt(pmax(value, 1)), group)
}

# A person's rows share one person's weight.
shares <- function(d) if (is.null(d$.person)) rep(1, nrow(d)) else 1 / tabulate(d$.person)[d$.person]

headcount <- function(d, chosen = TRUE) {
  chosen <- rep_len(chosen, nrow(d))
  if (is.null(d$.person)) sum(chosen) else length(unique(d$.person[chosen]))
}

# A covariance is judged against the product of its two terms' errors.
terms_of <- function(statistic, values, covariance) {
  names <- sub("(Intercept)", "(intercept)", gsub("`", "", names(values)), fixed = TRUE)
  covariance <- as.matrix(covariance)
  errors <- sqrt(diag(covariance))
  pairs <- which(upper.tri(covariance, diag = TRUE), arr.ind = TRUE)
  rbind(figures(statistic, names, values, errors),
        figures("covariance", paste(names[pairs[, 1]], "&", names[pairs[, 2]]), covariance[pairs],
                errors[pairs[, 1]] * errors[pairs[, 2]]))
}

regression <- function(d, formula, family, case_weights = NULL, exposure = NULL) {
  d <- d[complete.cases(d[c(all.vars(formula), case_weights, exposure)]), ]
  if (!is.null(exposure)) d <- d[d[[exposure]] > 0, ]
  share <- if (is.null(exposure)) shares(d) else rep(1, nrow(d))  # a person's time is added up
  d$.weight <- share * if (is.null(case_weights)) 1 else d[[case_weights]]
  d$.offset <- if (is.null(exposure)) 0 else log(d[[exposure]])
  link <- switch(family, linear = gaussian(), logistic = quasibinomial(), poisson = quasipoisson())
  fit <- glm(formula, link, d[d$.weight > 0, ], weights = .weight, offset = .offset)
  covariance <- if (is.null(d$.person)) sandwich(fit) else
    vcovCL(fit, cluster = d$.person[d$.weight > 0], type = "HC0")
  outcome <- d[[all.vars(formula)[1]]]
  events <- sum(share * outcome)
  totals <- if (is.null(d$.person)) outcome else rowsum(share * outcome, d$.person)
  events_error <- sqrt(max(events, var(totals) * headcount(d)))  # counts may be overdispersed
  rbind(terms_of("coefficient", coef(fit), covariance), counts("people", "", headcount(d)),
        if (family != "linear") figures("events", "", events, events_error))
}

# .fate is 0 for censoring, 1 for the event and 2 for a competing one.
followed <- function(d, columns) {
  d <- d[complete.cases(d[c(".entry", ".exit", ".fate", columns)]), ]
  d <- d[d$.exit > d$.entry, ]
  d$.time <- if (any(d$.entry >= 0)) Surv(d$.entry, d$.exit, d$.fate == 1) else
    Surv(d$.exit, d$.fate == 1)
  d
}

# Hazard ratios are logarithms here. The robust errors take time in the square of the rows, so
# Cox's own stand in for them unless the covariance is judged or rows are weighted. `counted_as` is
# the level of an adjusted model's counts; a plain ratio has no counts or covariance of its own.
hazards <- function(d, formula, robust, case_weights, counted_as) {
  d <- followed(d, c(setdiff(all.vars(formula), ".time"), case_weights))
  d$.weight <- if (is.null(case_weights)) 1 else d[[case_weights]]
  d$.id <- if (is.null(d$.person)) seq_len(nrow(d)) else d$.person
  fit <- if (robust) coxph(formula, d, weights = .weight, cluster = .id, timefix = FALSE) else
    coxph(formula, d, weights = .weight, robust = FALSE, timefix = FALSE)
  made <- terms_of("hazard_ratio", coef(fit), vcov(fit))
  if (is.null(counted_as)) return(made[made$statistic == "hazard_ratio", ])
  rbind(made, counts("people", counted_as, headcount(d)),
        counts("events", counted_as, sum(d$.fate == 1)))
}

# Aalen and Johansen's estimate. survfit's own errors for it take time in the square of the rows,
# so the error is the binomial one of the people whom Kaplan and Meier's error is worth.
incidence <- function(d, times, plain) {
  fate <- factor(d$.fate, 0:2)
  d$.id <- seq_len(nrow(d))
  d$.course <- if (any(d$.entry >= 0)) Surv(d$.entry, d$.exit, fate) else Surv(d$.exit, fate)
  fit <- survfit(.course ~ 1, d, id = .id, se.fit = FALSE, timefix = FALSE)
  share <- c(0, fit$pstate[, match("1", fit$states)])[findInterval(times, fit$time) + 1]
  list(value = share,
       error = plain$std.err * sqrt(share * (1 - share) / (plain$surv * (1 - plain$surv))))
}

curve <- function(d, edges, group, competing) {
  fit <- survfit(.time ~ 1, d, timefix = FALSE)
  ends <- edges[-1]
  starts <- edges[-length(edges)]
  at <- summary(fit, times = ends, extend = TRUE)
  unknown <- ifelse(ends - 0.02 * diff(edges) > max(d$.exit) & at$surv > 0, NA, 0)
  median <- quantile(fit, 0.5)
  made <- rbind(
    figures("survival", ends, at$surv + unknown, at$std.err, group),
    figures("median_survival", "", median$quantile, (median$upper - median$lower) / 3.92, group),
    counts("at_risk", starts, sapply(starts, function(t) sum(d$.entry <= t & d$.exit > t)), group),
    counts("people", "", headcount(d), group), counts("events", "", sum(d$.fate == 1), group))
  if (!competing) return(made)
  first <- incidence(d, ends, at)
  rbind(made, figures("incidence", ends, first$value + unknown, first$error, group))
}

curves <- function(d, edges, by = NULL, competing = FALSE) {
  d <- followed(d, by)
  if (is.null(by)) return(curve(d, edges, "", competing))
  parts <- split(d, d[[by]])
  do.call(rbind, lapply(names(parts), function(label)
    curve(parts[[label]], edges, paste0(by, label), competing)))
}

# Ratios are logarithms here too.
crosstab <- function(d, first, second) {
  cells <- tapply(shares(d), d[c(first, second)], sum, default = 0)
  labels <- outer(substring(rownames(cells), 2), substring(colnames(cells), 2), paste, sep = " & ")
  made <- counts("cell", c(labels), c(cells))
  if (any(dim(cells) != 2)) return(made)
  risks <- cells[, 2] / rowSums(cells)
  measure <- function(statistic, link) {
    fit <- glm(cells[, 2:1] ~ I(0:1), binomial(link), mustart = risks)
    figures(statistic, "", coef(fit)[2], sqrt(vcov(fit)[2, 2]))
  }
  rbind(made, measure("risk_ratio", "log"), measure("risk_difference", "identity"),
        measure("odds_ratio", "logit"))
}

described <- function(d, name, quantiles = NULL) {
  x <- na.omit(d[[name]])
  n <- length(x)
  reach <- sqrt(quantiles * (1 - quantiles) / n)
  rbind(figures("mean", "", mean(x), sd(x) / sqrt(n)),
        figures("std", "", sd(x), sd((x - mean(x))^2) / (2 * sd(x) * sqrt(n))),
        figures("quantile", quantiles, quantile(x, quantiles),
                (quantile(x, quantiles + 2 * reach) - quantile(x, quantiles - 2 * reach)) / 4))
}

correlation <- function(d, first, second) {
  r <- cor(d[[first]], d[[second]], use = "complete.obs")
  figures("correlation", second, r, (1 - r^2) / sqrt(nrow(d)))
}

by_group <- function(d, name, analyse) {
  parts <- split(d, d[[name]])
  do.call(rbind, lapply(names(parts), function(label) {
    made <- analyse(parts[[label]])
    made$group <- paste0(name, label, ifelse(made$group == "", "", ", "), made$group)
    made
  }))
}

answer <- function(folder) {
  job <- new.env()
  sys.source(file.path(folder, "job.R"), job)
  cells <- file(file.path(folder, "cells.bin"), "rb")
  on.exit(close(cells))
  made <- lapply(seq_along(job$sizes), function(number) {
    d <- as.data.frame(lapply(job$labels, function(labels) {
      values <- readBin(cells, "double", job$sizes[number])
      if (length(labels) == 0) values else
        structure(as.integer(values) + 1L, levels = labels, class = "factor")
    }), check.names = FALSE)
    cbind(table = number - 1, suppressWarnings(job$analyse(d)))
  })
  write.csv(do.call(rbind, made), file.path(folder, "figures.csv"), row.names = FALSE, na = "nan")
}

requests <- file("stdin", "r")
while (length(folder <- readLines(requests, 1))) {
  answer(folder)
  cat("done\n")
  flush(stdout())
}
