# For vkwarm, vkwarmd and vkwarm-fleet. The words come from the programs themselves.

function __vkwarm_complete
    set -l words (commandline -opc)
    set -l typed (commandline -ct)
    set -l lines ($words[1] --complete $words[2..] "$(string unescape -- $typed)" 2>/dev/null)
    if set -q lines[1]
        printf '%s\n' $lines
    else
        __fish_complete_path $typed
    end
end

for program in vkwarm vkwarmd vkwarm-fleet
    complete -e -c $program
    complete -c $program -f -a '(__vkwarm_complete)'
end
