# shellcheck shell=bash
# For vkwarm, vkwarmd and vkwarm-fleet. The words come from the programs themselves.

_vkwarm() {
    local word words=() typed=${COMP_WORDS[COMP_CWORD]#[\"\'=]}
    COMPREPLY=()
    if [[ ${COMP_WORDS[COMP_CWORD - 1]} == -- ]]; then
        mapfile -t COMPREPLY < <(compgen -c -- "$typed")
        return
    fi
    for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
        [[ $word == = ]] || words+=("$word") # bash splits --app=NAME
    done
    while IFS=$'\t' read -r word _; do
        [[ ${COMP_WORDS[COMP_CWORD]} == \'* && $word != *\'* ]] || printf -v word %q "$word"
        COMPREPLY+=("$word")
    done < <("${COMP_WORDS[0]}" --complete "${words[@]}" "${typed//\\/}" 2>/dev/null)
}

complete -o default -F _vkwarm vkwarm vkwarmd vkwarm-fleet
