# shellcheck shell=bash
# check_run FOLDER RANKS: the folder holds a finished run on that many ranks.
check_run() {
    grep -Eq "\"ranks\": *$2\\b" "$1/summary.json" || fail "$1 holds no run on $2 ranks"
    [ "$(wc -l <"$1/probes.csv")" -gt 2 ] || fail "$1/probes.csv has no rows"
}
