package render

import (
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"time"

	"github.com/alecthomas/chroma/v2"
	"github.com/alecthomas/chroma/v2/lexers"
)

// matchTime bounds one try of one of a lexer's expressions, which backtrack. It is checked only every 100 ms.
const matchTime = 10 * time.Millisecond

// standIns replace the lexers that cannot be interrupted: they read the whole text before they give a token.
var standIns = map[string]string{
	"PHTML": "php", "ERB": "html", "Svelte": "html", "Go HTML Template": "html", "YAML+Jinja": "yaml", "Raku": "perl",
}

// languages finds lexers. Chroma's own search tries every glob of every lexer, which takes milliseconds.
type languages struct {
	byName map[string]chroma.Lexer // in lower case
	files  []fileGlob
}

type fileGlob struct {
	glob, ending string // the ending is plain text
	lexer        chroma.Lexer
	priority     float32
}

var knownLanguages = sync.OnceValue(func() *languages {
	l := &languages{byName: map[string]chroma.Lexer{}}
	registry := chroma.NewLexerRegistry() // in which lexers find those of embedded languages
	for _, original := range lexers.GlobalLexerRegistry.Lexers {
		lexer := interruptible(original)
		if lexer != original {
			registry.Register(lexer)
		}
		l.add(original.Config(), lexer)
	}
	return l
})

func (l *languages) add(config *chroma.Config, lexer chroma.Lexer) {
	for _, name := range append([]string{config.Name}, config.Aliases...) {
		l.byName[strings.ToLower(name)] = lexer
	}
	addGlobs := func(globs []string, priority float32) {
		for _, glob := range globs {
			l.files = append(l.files, fileGlob{glob, glob[strings.LastIndexAny(glob, "*?]")+1:], lexer, priority})
		}
	}
	priority := config.Priority
	if priority == 0 {
		priority = 1 // as in chroma
	}
	addGlobs(config.Filenames, priority)
	addGlobs(config.AliasFilenames, -1/priority) // below all others
}

// interruptible returns a lexer for the same language that gives each token after a short time.
func interruptible(original chroma.Lexer) chroma.Lexer {
	source := original
	if name, ok := standIns[original.Config().Name]; ok {
		source = lexers.Get(name)
	}
	if wrapped := reflect.Indirect(reflect.ValueOf(source)).FieldByName("Lexer"); wrapped.IsValid() { // Markdown and HTTP
		source, _ = wrapped.Interface().(chroma.Lexer)
	}
	regex, ok := source.(*chroma.RegexLexer)
	if !ok { // the Lisps, which only rename tokens
		return original
	}
	config := *regex.Config()
	config.Name, config.Aliases = original.Config().Name, original.Config().Aliases
	return chroma.MustNewLexer(&config, func() chroma.Rules {
		rules := shallowCopy(regex).MustRules().Clone() // this compiles them, and only the copy keeps that
		rules["interruptible"] = []chroma.Rule{{Mutator: &interrupter{}}}
		return rules
	})
}

func shallowCopy[T any](value *T) *T { return new(*value) }

// interrupter adjusts a lexer's rules when they have been compiled.
type interrupter struct{}

func (*interrupter) Mutate(*chroma.LexerState) error { return nil }

func (*interrupter) MutateLexer(rules chroma.CompiledRules, own string, _ int) error {
	delete(rules, own)
	for _, state := range rules {
		for _, rule := range state {
			rule.Regexp.MatchTimeout = matchTime
			if rule.Type == nil { // rules that give no token can follow one another for ever
				rule.Type = chroma.Text
			}
		}
	}
	return nil
}

// backupEndings may follow a file's real name.
var backupEndings = []string{"~", ".bak", ".old", ".orig", ".in"}

// forFile returns nil if no language has such files.
func (l *languages) forFile(name string) chroma.Lexer {
	if lexer := l.match(name); lexer != nil {
		return lexer
	}
	for _, ending := range backupEndings {
		if before, ok := strings.CutSuffix(name, ending); ok {
			return l.match(before)
		}
	}
	return nil
}

func (l *languages) match(name string) chroma.Lexer {
	const maxName = 255
	var best fileGlob
	for _, file := range l.files {
		if len(name) > maxName || !strings.HasSuffix(name, file.ending) || best.lexer != nil && file.priority <= best.priority {
			continue
		}
		if matched, _ := filepath.Match(file.glob, name); matched {
			best = file
		}
	}
	return best.lexer
}

// named takes a language's name, or the extension or name of its files.
func (l *languages) named(name string) chroma.Lexer {
	if lexer := l.byName[strings.ToLower(name)]; lexer != nil {
		return lexer
	}
	if lexer := l.forFile("file." + name); lexer != nil {
		return lexer
	}
	return l.forFile(name)
}

// findLexer goes by the file's name, or else by the interpreter in its first line.
func findLexer(name, text string) chroma.Lexer {
	const maxLine = 256
	if lexer := knownLanguages().forFile(name); lexer != nil || !strings.HasPrefix(text, "#!") {
		return lexer
	}
	first, _, _ := strings.Cut(text[:min(len(text), maxLine)], "\n")
	words := strings.Fields(strings.Replace(first[strings.LastIndexByte(first, '/')+1:], "env ", "", 1))
	if len(words) == 0 {
		return nil
	}
	return knownLanguages().named(words[0])
}
