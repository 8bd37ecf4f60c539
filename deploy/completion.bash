# shellcheck shell=bash
# Completion for vkwarm, vkwarmd and vkwarm-fleet. The words come from the programs themselves.

_vkwarm_offer() {
    mapfile -t COMPREPLY < <(compgen -W "$1" -- "${COMP_WORDS[COMP_CWORD]}")
}

_vkwarm_options_in_help() {
    _vkwarm_offer "$("$@" --help 2>/dev/null | grep -oE -- '--[a-z][a-z-]*' | sort -u)"
}

_vkwarm() {
    local program=${COMP_WORDS[0]} command=${COMP_WORDS[1]} word=${COMP_WORDS[COMP_CWORD]}
    COMPREPLY=()
    case ${program##*/}:$COMP_CWORD:${COMP_WORDS[COMP_CWORD - 1]}:$word in
    vkwarm:1:* | vkwarm:2:help:*) _vkwarm_offer "$("$program" help --words | cut -f1)" ;;
    vkwarm:*:-*:-* | vkwarm:2:*:-* | vkwarm:*:*:--*)
        _vkwarm_offer "$("$program" help --words "$command" 2>/dev/null | cut -f1)"
        ;;
    vkwarm:*:--format:*) _vkwarm_offer "foz vkcache" ;;
    vkwarm:*:--progress:*) _vkwarm_offer "bar json none" ;;
    vkwarm:2:quarantine:*) _vkwarm_offer "list clear export" ;;
    vkwarm:*:--:*) mapfile -t COMPREPLY < <(compgen -c -- "$word") ;;
    vkwarmd:*:*:-*) _vkwarm_options_in_help "$program" ;;
    vkwarm-fleet:1:*)
        _vkwarm_offer "$("$program" --help | sed -nE 's/^  ([a-z-]+) +[A-Z].*/\1/p')"
        ;;
    vkwarm-fleet:*:--role:*) _vkwarm_offer "reader reporter builder" ;;
    vkwarm-fleet:*:*:-*) _vkwarm_options_in_help "$program" "$command" ;;
    esac
}

complete -o default -F _vkwarm vkwarm vkwarmd vkwarm-fleet
