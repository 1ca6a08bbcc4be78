package config

import (
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

func manual(t *testing.T) map[string]string {
	files, _ := filepath.Glob("../../docs/*.md")
	pages := map[string]string{}
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		pages[filepath.Base(file)] = string(text)
	}
	return pages
}

func TestDocumentedExamplesParse(t *testing.T) {
	examples := 0
	for name, page := range manual(t) {
		for _, block := range regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllStringSubmatch(page, -1) {
			examples++
			example := strings.ReplaceAll(block[1], "whsec_...", "whsec_"+strings.Repeat("A", 44))
			if _, err := Parse(name, []byte(example)); err != nil {
				t.Errorf("%v\n%s", err, block[1])
			}
		}
	}
	if examples == 0 {
		t.Fatal("found no example")
	}
}

func TestEveryKeyIsDocumented(t *testing.T) {
	var all strings.Builder
	for _, page := range manual(t) {
		all.WriteString(page)
	}
	for table := range reflect.TypeFor[Config]().Fields() {
		for _, key := range keysOf(table.Type) {
			// As code or in an example: the bare word could be any prose.
			if !regexp.MustCompile("[`.]" + key + "`|\\b" + key + " = ").MatchString(all.String()) {
				t.Errorf("%s.%s is in no page of docs/", table.Tag.Get("toml"), key)
			}
		}
	}
}
