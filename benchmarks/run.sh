#!/usr/bin/env bash
# The commands behind the figures in the docs. With no arguments it runs all parts, and otherwise those named.
set -euo pipefail
cd "$(dirname "$0")/.."
data=${PPM_TEST_DATA:-../shared/data}
output=outputs/benchmark
all=(data-step other-operators varying long-job whole cone sampling dpir prior real-files large-ct training losses
    false-alarms ranges)

pictures=() slices=() ct=()
if [[ -d $data ]]; then
    pictures=(--pictures "$data/div2k") slices=(--slices "$data/lidc") ct=(--data "$data/lidc")
fi

run() { .venv/bin/python -m "benchmarks.$1" "${@:2}"; }

on_real_data() {
    if [[ -d $data ]]; then run "$@"; else echo "$1 is left out, as it needs real data: set PPM_TEST_DATA."; fi
}

part() {
    local fourier=(fourier_dense fourier_cg fourier_circulant)
    case $1 in
    data-step)
        run data_step "${ct[@]}" --sizes 128 --images 2 --patience 1 --rounds 20 \
            --methods circulant pyproximal deepinv astra tomography "${fourier[@]}" fourier_pyproximal
        run data_step "${ct[@]}" --sizes 256 --sigmas 0.002 --patience 1 --rounds 20 \
            --methods circulant "${fourier[@]}" --output "$output/256"
        ;;
    other-operators) run other_operators "${pictures[@]}" "${slices[@]}" ;;
    varying) run varying "${pictures[@]}" ;;
    long-job) run varying "${pictures[@]}" --job ;;
    whole | sampling | dpir) on_real_data "$1" ;;
    cone) run cone ;;
    prior) on_real_data prior "$data/div2k" --every 10 ;;
    real-files) on_real_data real_files levin photograph ;;
    large-ct)
        run large_ct
        run large_ct --size 2048 --views 1500 --no-matrix --reconstruct
        run volumes --side 192 --rows 8
        ;;
    training)
        run training_cost step
        run training_cost memory
        ;;
    losses) run losses --steps 300 "${pictures[@]}" "${slices[@]}" ;;
    false-alarms) run false_alarms ;;
    ranges) run ranges "${pictures[@]}" "${slices[@]}" ;;
    esac
}

for name in "$@"; do
    [[ " ${all[*]} " == *" $name "* ]] || { echo "There is no part $name. The parts are: ${all[*]}." >&2 && exit 2; }
done
mkdir -p "$output"
for name in ${@:-${all[@]}}; do
    part "$name" | tee "$output/$name.txt"
done
