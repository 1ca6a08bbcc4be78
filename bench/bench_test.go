package main

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestMain(m *testing.M) {
	servePeerIfAsked()
	os.Exit(m.Run())
}

func TestSmoke(t *testing.T) {
	t.Parallel()
	args := []string{"--scale", "0.003", "--rounds", "1", "--only", "cold,poll,fetch-10,fetch-1000,clone,blobless,storm-16,push,import", "--work", t.TempDir()}
	if binary := os.Getenv("PACKD_BIN"); binary != "" {
		args = append(args, "--packd", binary)
	}
	var out, log strings.Builder
	if err := run(t.Context(), args, &out, &log); err != nil {
		t.Fatalf("%v\n%s", err, &log)
	}
	compared := regexp.MustCompile(`(?m)^\| [\w-]+ +\| [\d.]+ ms +\| [\d.]+ ms +\| [\d.]+x `).FindAllString(out.String(), -1)
	if len(compared) != 8 || !strings.Contains(log.String(), errTooSmall.Error()) {
		t.Errorf("want eight rows, and fetch-1000 skipped:\n%s%s", &log, &out)
	}
}

func TestCheckRefusesWrongPacks(t *testing.T) {
	t.Parallel()
	b, c := smallCorpus(t)
	q := query{wants: c.back(1), haves: c.back(11)}
	for want, revisions := range map[string]string{
		"the pack lacks": c.mainline[2].String() + "\n^" + c.mainline[11].String() + "\n",
		"not asked for":  c.mainline[0].String() + "\n^" + c.mainline[11].String() + "\n",
	} {
		path := filepath.Join(t.TempDir(), "wrong.pack")
		err := writeFile(path, func(out io.Writer) error {
			return c.pipe(strings.NewReader(revisions), out, "pack-objects", "--revs", "--stdout")
		})
		if err != nil {
			t.Fatal(err)
		}
		if err := b.checkPack(c.gitRepo, q, path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestBrokenAnswersFail(t *testing.T) {
	t.Parallel()
	for _, answer := range []string{"", "0009\x01PACK", "0009\x01PA", "000aERR no0000", "0007\x03no0000", "zzzz"} {
		if _, err := readAnswer(strings.NewReader(answer), sink{}); err == nil {
			t.Errorf("%q passed", answer)
		}
	}
	var pack bytes.Buffer
	if size, err := readAnswer(strings.NewReader("000dpackfile\n0009\x01PACK0000"), sink{data: &pack}); err != nil || size != 4 || pack.String() != "PACK" {
		t.Errorf("got %d bytes, %q, %v", size, &pack, err)
	}
}

func smallCorpus(t *testing.T) (*bench, *corpus) {
	b, err := newBench(t.Context(), options{gits: []gitProgram{"git"}, work: t.TempDir(), rounds: 1, scale: 1}, io.Discard, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	c, err := b.generatedCorpus(40, true)
	if err != nil {
		t.Fatal(err)
	}
	return b, c
}
