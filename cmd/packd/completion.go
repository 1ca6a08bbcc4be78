package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// The scripts pass the words before the cursor to `packd complete`, and offer files if it prints nothing.
var completionScripts = map[string]string{
	"bash": `_packd() {
	COMPREPLY=($(compgen -W "$(packd complete "${COMP_WORDS[@]:1:COMP_CWORD}")" -- "${COMP_WORDS[COMP_CWORD]}"))
}
complete -o default -F _packd packd
`,
	"zsh": `#compdef packd
_packd() {
	local -a offers=(${(f)"$(packd complete "${(@)words[2,CURRENT]}")"})
	if (( $#offers )); then compadd -a offers; else _files; fi
}
if [[ $funcstack[1] == _packd ]]; then _packd "$@"; else compdef _packd packd; fi
`,
	"fish": `function __packd_offers
	set -l current (commandline -ct)
	packd complete (commandline -opc)[2..-1] "$current" | string match '*'; or __fish_complete_path "$current"
end
complete -c packd -f -a '(__packd_offers 2>/dev/null)'
`,
}

type completionCommand struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"bash, zsh or fish."`
}

func (completionCommand) Help() string {
	return `Examples:

	source <(packd completion bash)
	packd completion fish > ~/.config/fish/completions/packd.fish`
}

func (c completionCommand) Run() error {
	_, err := fmt.Print(completionScripts[c.Shell])
	return err
}

type completeCommand struct {
	Words []string `arg:"" optional:""`
}

func (c completeCommand) Run(parsed *kong.Context) error {
	words := append([]string{""}, c.Words...)
	before, current := words[:len(words)-1], words[len(words)-1]
	for _, offer := range offers(parsed.Model.Node, before, strings.HasPrefix(current, "-")) {
		if strings.HasPrefix(offer, current) {
			if _, err := fmt.Println(offer); err != nil {
				return err
			}
		}
	}
	return nil
}

// offers lists what may follow some words.
func offers(node *kong.Node, before []string, wantFlag bool) (list []string) {
	var pending *kong.Flag
	position := 0
	for _, word := range before {
		child := slices.IndexFunc(node.Children, func(n *kong.Node) bool { return n.Name == word })
		flag := slices.IndexFunc(node.Flags, func(f *kong.Flag) bool { return "--"+f.Name == word && !f.IsBool() })
		switch {
		case pending != nil:
			pending = nil
		case flag >= 0:
			pending = node.Flags[flag]
		case child >= 0:
			node = node.Children[child]
		case word != "" && word[0] != '-':
			position++
		}
	}
	switch {
	case pending != nil:
		return choices(pending.Value)
	case wantFlag:
		return flagNames(node)
	case position < len(node.Positional):
		return choices(node.Positional[position])
	}
	for _, child := range node.Children {
		if !child.Hidden {
			list = append(list, child.Name)
		}
	}
	return list
}

func choices(value *kong.Value) []string {
	return strings.FieldsFunc(value.Enum, func(r rune) bool { return r == ',' })
}

func flagNames(node *kong.Node) []string {
	names := []string{"--help"}
	for _, flag := range node.Flags {
		if !flag.Hidden && flag.Name != "help" {
			names = append(names, "--"+flag.Name)
		}
	}
	return names
}
