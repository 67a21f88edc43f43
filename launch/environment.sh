# shellcheck shell=bash
# Sourced by launch/run, launch/test and .ci/run, after they have set $root to the checkout.

venv="${root:?}/.venv"

# prepare EXTRAS: make sure that .venv holds this checkout with these extras, and put it on PATH.
prepare() {
    local stamp="$venv/installed-$1" wanted
    wanted=$(echo "$root" && cat "$root/pyproject.toml")
    if ! usable || [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing Wavefront into $venv; later runs skip this." >&2
        usable || create
        # An interrupted pip can leave half a package. The next run then starts afresh.
        rm "$venv/whole"
        pip_install --quiet --editable "${root}[$1]" >&2
        echo "$wanted" >"$stamp"
        echo "$root" >"$venv/whole"
    fi
    export PATH="$venv/bin:$PATH"
    # pip leaves a checkout uncompiled. Where Python keeps no bytecode, each start would pay for it.
    if [ -n "${PYTHONDONTWRITEBYTECODE:-}" ]; then
        python -m compileall -qq "$root/wavefront" || true
    fi
}

# An environment is of no use once the checkout has moved or its Python is gone.
usable() {
    [ -x "$venv/bin/python" ] && [ "$(cat "$venv/whole" 2>/dev/null)" = "$root" ]
}

create() {
    local python
    for python in ${PYTHON:+"$PYTHON"} python3 python3.{14..11} python; do
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || continue
        # Debian's Python cannot put pip into an environment, but its own pip can fill one.
        if "$python" -m venv --clear "$venv" >/dev/null 2>&1 ||
            { "$python" -m pip --version && "$python" -m venv --clear --without-pip "$venv"; } \
                >/dev/null 2>&1; then
            echo "$root" >"$venv/whole"
            return
        fi
    done
    echo "Cannot create $venv. It takes Python 3.11 or later with its venv module" \
        "(on Debian: python3-venv), and a writable folder. PYTHON=... names an interpreter." >&2
    exit 1
}

pip_install() {
    local python="$venv/bin/python"
    if ! "$python" -c 'import pip' 2>/dev/null; then
        python=$("$python" -c 'import sys; print(sys._base_executable)')
    fi
    "$python" -m pip --python "$venv/bin/python" --disable-pip-version-check install "$@"
}
