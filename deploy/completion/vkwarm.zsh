#compdef vkwarm vkwarmd vkwarm-fleet
# The words come from the programs themselves.

local -a lines
lines=(${(f)"$(${(Q)words[1]} --complete "${(@Q)words[2,CURRENT]}" 2>/dev/null)"})
if (($#lines)); then
    lines=("${(@)lines//\\/\\\\}")
    lines=("${(@)lines//:/\\:}")
    lines=("${(@)lines//$'\t'/:}")
    _describe vkwarm lines
elif [[ $words[CURRENT-1] == -- ]]; then
    _command_names -e
else
    _files
fi
