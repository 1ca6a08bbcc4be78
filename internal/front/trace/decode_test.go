package trace

import (
	"bytes"
	"compress/gzip"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"packd/internal/git/pktline"
	"packd/internal/testkit/gittest"
)

func packets(lines ...string) (data []byte) {
	for _, line := range lines {
		if line != "0000" && line != "0001" {
			data = pktline.AppendHeader(data, len(line))
		}
		data = append(data, line...)
	}
	return data
}

func explain(body []byte, style Style) (string, error) {
	var out strings.Builder
	err := Explain(NewPrinter(&out, style), io.NewSectionReader(bytes.NewReader(body), 0, int64(len(body))))
	return out.String(), err
}

func mustExplain(t testing.TB, body []byte, style Style) string {
	t.Helper()
	text, err := explain(body, style)
	if err != nil || text == "" {
		t.Fatalf("%v\n%s", err, text)
	}
	return text
}

func gzipped(t testing.TB, data []byte) []byte {
	var zipped bytes.Buffer
	z := gzip.NewWriter(&zipped)
	_, err := z.Write(data)
	if err := errors.Join(err, z.Close()); err != nil {
		t.Fatal(err)
	}
	return zipped.Bytes()
}

func parseRecords(t testing.TB, text string) (records []Record) {
	t.Helper()
	for line := range strings.Lines(text) {
		var record Record
		if err := json.Unmarshal([]byte(line), &record); err != nil {
			t.Fatalf("%v in %q", err, line)
		}
		records = append(records, record)
	}
	return records
}

// mustCover checks that the records account for each byte of a body once and, if it is valid, of its side-band.
func mustCover(t testing.TB, records []Record, size int, sound bool) {
	t.Helper()
	var body, band, carried int64
	for _, r := range records {
		next := &body
		if r.Nested {
			next = &band
		}
		if r.Length == 0 {
			continue
		}
		if *r.Offset != *next || sound && r.Meaning == "" {
			t.Fatalf("at offset %d, where %d is due: %+v", *r.Offset, *next, r)
		}
		*next += r.Length
		if r.Band == 1 && r.Text == "" {
			carried += r.Length - bandHeader
		}
	}
	if body != int64(size) || sound && band != carried {
		t.Errorf("%d of %d bytes are explained, and %d of %d in the side-band", body, size, band, carried)
	}
}

// sample is a body and some of what its explanation must say.
type sample struct {
	name string
	body []byte
	says []string
}

// samples are made by stock Git wherever it is the server that speaks.
func samples(t testing.TB, format string) []sample {
	git := gittest.Init(t, "--object-format="+format)
	text := strings.Repeat("a line of text\n", 100)
	first := git.Commit("file", text+"more")
	second := git.Commit("file", text)
	git.Git("tag", "-a", "-m", "one", "v1", first)
	zero, formatLine := strings.Repeat("0", len(first)), "object-format="+format
	serve := func(version, service string, request []byte, flag string) []byte {
		git.Env = append(git.Env, "GIT_PROTOCOL=version="+version)
		return git.Pipe(request, "-c", "uploadpack.allowSidebandAll", "-c", "uploadpack.allowRefInWant",
			"-c", "receive.advertisePushOptions", service, flag, ".")
	}
	answer := func(version string, request []byte) []byte {
		return serve(version, "upload-pack", request, "--stateless-rpc")
	}
	fetch := func(arguments ...string) []byte {
		return packets(slices.Concat([]string{"command=fetch", formatLine, "0001"}, arguments, []string{"0000"})...)
	}
	wantsV0 := packets("want "+second+" multi_ack_detailed side-band no-done thin-pack\n", "0000", "have "+first, "0000")
	pack := git.Pipe([]byte(second+"\n"), "pack-objects", "--revs", "--stdout", "--delta-base-offset")
	capabilities := "\x00report-status side-band-64k push-options " + formatLine
	push := slices.Concat(packets(zero+" "+second+" refs/heads/new"+capabilities, zero+" "+first+" refs/heads/main/x", "0000", "ci.skip", "0000"), pack)
	signed := packets("push-cert"+capabilities, "certificate version 0.1\n", "pusher KEY 1 +0000\n", "pushee https://alice:s3cret@example.com/\n",
		"nonce 1-ab\n", "\n", first+" "+zero+" refs/heads/old\n", "-----BEGIN SSH SIGNATURE-----\n", "AAAA\n", "-----END SSH SIGNATURE-----\n",
		"push-cert-end\n", "0000", "0000")
	return []sample{
		{"v0 refs", append(packets("# service=git-upload-pack\n", "0000"), serve("0", "upload-pack", nil, "--advertise-refs")...),
			[]string{"smart HTTP", "ref refs/heads/main", "what the tag refs/tags/v1 leads to", "where a symbolic ref points"}},
		{"v2 capabilities", serve("2", "upload-pack", nil, "--advertise-refs"), []string{"protocol v2", "offers the command to list refs", "asked for by name"}},
		{"v2 refs", answer("2", packets("command=ls-refs", formatLine, "0001", "peel", "symrefs", "0000")), []string{"which points to refs/heads/main", "a tag of " + first}},
		{"v0 request", wantsV0, []string{"> ", "asks for this object", "tell common from ready", "already has this"}},
		{"v0 answer", answer("0", wantsV0), []string{"enough is in common", "[band 2]", "3 objects", "from ", ": correct"}},
		{"bare pack", answer("0", packets("want "+second+" no-progress", "0000", "done")), []string{"NAK", "6 objects", ": correct"}},
		{"v2 request", fetch("want "+second, "deepen-since 86400", "filter blob:none", "done"), []string{"1970-01-02T00:00:00Z", "arguments follow"}},
		{"v2 clone", answer("2", fetch("want "+second, "done")), []string{"section: the pack", "entry 6: ", format + " of the pack", ": correct"}},
		{"v2 shallow", answer("2", fetch("want "+second, "shallow "+second, "deepen 5", "done")), []string{"no longer shallow"}},
		{"sideband-all", answer("2", fetch("sideband-all", "want-ref HEAD", "have "+first)), []string{"[band 1] acknowledgments", "ref HEAD", ": correct"}},
		{"pack file", pack, []string{"PACK version 2, 6 objects", "from the entry at "}},
		{"push", push, []string{"create refs/heads/new at " + second[:12], "push option", "entry 1: commit", ": correct"}},
		{"report", serve("0", "receive-pack", push, "--stateless-rpc"), []string{"| 000e unpack ok", "refs/heads/new was accepted", "refs/heads/main/x was refused"}},
		{"signed push", signed, []string{"a signed push", "delete refs/heads/old", "signature", "https://<hidden>@example.com/"}},
		{"archive", git.Pipe(packets("argument HEAD\n", "0000"), "upload-archive", "."), []string{"request is taken", "10240 bytes", "the archive"}},
		{"extension", packets("command=fetch", "0001", "hello", "0000"), []string{"unknown to packd"}},
		{"refusal", packets("ERR \x1b[2Jno"), []string{`ERR \x1b[2Jno`}},
	}
}

func TestEveryByteIsExplained(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"sha1", "sha256"} {
		for _, s := range samples(t, format) {
			t.Run(format+" "+s.name, func(t *testing.T) {
				text, err := explain(s.body, Plain)
				if err != nil || strings.Contains(text, "does not know") || strings.Contains(text, "\x1b") {
					t.Fatalf("%v\n%s", err, text)
				}
				for _, words := range s.says {
					if !strings.Contains(text, words) {
						t.Errorf("no %q in\n%s", words, text)
					}
				}
				mustCover(t, parseRecords(t, mustExplain(t, s.body, JSON)), len(s.body), true)
			})
		}
	}
}

func sampleNamed(t testing.TB, name string) []byte {
	all := samples(t, "sha1")
	return all[slices.IndexFunc(all, func(s sample) bool { return s.name == name })].body
}

func TestEveryCutIsNoticed(t *testing.T) {
	t.Parallel()
	for _, s := range samples(t, "sha1") {
		if !slices.Contains([]string{"v2 clone", "push", "report", "v2 request"}, s.name) {
			continue
		}
		for length := 1; length < len(s.body); length += 1 + length%3 {
			text, err := explain(s.body[:length], JSON)
			var fault *Fault
			if !errors.As(err, &fault) || fault.Offset > int64(length) {
				t.Fatalf("%s cut to %d bytes: %v\n%s", s.name, length, err, text)
			}
			mustCover(t, parseRecords(t, text), length, false)
		}
	}
}

func TestFaultsNameTheirOffset(t *testing.T) {
	t.Parallel()
	clone, good := sampleNamed(t, "v2 clone"), packets("want "+strings.Repeat("ab", 20)+"\n")
	firstEntry := bytes.Index(clone, []byte("PACK")) + 12
	damaged := slices.Clone(clone)
	damaged[firstEntry+10] ^= 0xff
	wrongSum := slices.Clone(sampleNamed(t, "pack file"))
	wrongSum[len(wrongSum)-1] ^= 1
	for _, broken := range []struct {
		body   []byte
		offset int
		says   string
	}{
		{slices.Concat(good, []byte("00zz")), len(good), "bad line length character"},
		{slices.Concat(good, []byte("0003")), len(good), "bad line length 3"},
		{slices.Concat(good, []byte("0032wan")), len(good), "ends inside a packet of length 0032"},
		{slices.Concat(good, packets("want xyz", "0000")), len(good), "invalid want line"},
		{damaged, firstEntry, "pack entry 1 of 6"},
		{wrongSum, len(wrongSum) - 20, "checksum is wrong"},
	} {
		if _, err := explain(broken.body, Plain); err == nil ||
			!strings.HasPrefix(err.Error(), fmt.Sprintf("at offset %d ", broken.offset)) || !strings.Contains(err.Error(), broken.says) {
			t.Errorf("got %v, want %q at %d", err, broken.says, broken.offset)
		}
	}
}

func xxd(data []byte) string {
	var dump strings.Builder
	for at := 0; at < len(data); at += 16 {
		row, digits := data[at:min(at+16, len(data))], ""
		for pair := range slices.Chunk(row, 2) {
			digits += hex.EncodeToString(pair) + " "
		}
		fmt.Fprintf(&dump, "%08x: %-40s %s\n", at, digits, bytes.Map(func(c rune) rune { return min(max(c, ' '), '~') }, row))
	}
	return dump.String()
}

func TestBodyIsReadHoweverItWasSaved(t *testing.T) {
	t.Parallel()
	body := sampleNamed(t, "push")
	want, zipped := mustExplain(t, body, Plain), gzipped(t, body)
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(xxd(body))) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for name, saved := range map[string][]byte{
		"xxd":          []byte(xxd(body)),
		"xxd -p":       []byte(hex.EncodeToString(body[:30]) + "\n" + hex.EncodeToString(body[30:]) + "\n"),
		"BOM and CRLF": []byte("\ufeff" + strings.ReplaceAll(xxd(body), "\n", "\r\n")),
		"pasted":       []byte("```\n$ xxd push.bin\n" + xxd(body) + "```\n"),
		"UTF-16":       wide,
		"gzip":         zipped,
		"gzip in xxd":  []byte(xxd(zipped)),
	} {
		if got, err := explain(saved, Plain); err != nil || !strings.HasPrefix(got, want) {
			t.Errorf("%s: %v\n%s", name, err, got)
		}
	}
	gap := slices.Delete(strings.Split(xxd(body), "\n"), 2, 3)
	if _, err := explain([]byte(strings.Join(gap, "\n")), Plain); err == nil || !strings.Contains(err.Error(), "line 3 of the dump") {
		t.Errorf("a missing line gives %v", err)
	}
}

func TestStarRepeatsTheLineBefore(t *testing.T) {
	const row = "00000000  61 7c 3e 20 20 62 63 64  65 66 67 68 69 6a 6b 6c  |a|>  bcdefghijkl|\n*\n"
	thrice := strings.Repeat("a|>  bcdefghijkl", 3)
	for dump, want := range map[string]string{
		row + "00000030\n": thrice,
		row + "00000030  0a                                                |.|\n00000031\n": thrice + "\n",
	} {
		if got, err := parseDump(dump, true); err != nil || string(got) != want {
			t.Errorf("%q gave %q, %v", dump, got, err)
		}
	}
	for dump, want := range map[string]string{
		row: "ends in *", row + "00000031\n": "lines are missing", row + "7fffffff0\n": "more than", "0000000 3030 3030\n0000004\n": "hexdump -C",
	} {
		if _, err := explain([]byte(dump), Plain); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", dump, err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, s := range samples(f, "sha1") {
		f.Add(s.body)
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		var records []Record
		d := decoder{print: func(r Record) { records = append(records, r) }}
		_ = d.decode(bytes.NewReader(body))
		mustCover(t, records, len(body), false)
		for _, r := range records {
			if line := (&Printer{}).line(&r); strings.ContainsAny(line[:len(line)-1], "\x1b\n\r") {
				t.Fatalf("a control character in %q", line)
			}
		}
	})
}

func FuzzDump(f *testing.F) {
	f.Add([]byte("0009done\n0000"))
	f.Add([]byte("00000000: 3030 3030  0000\n*\n00000020: 30\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = decodeHexDump(io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data))))
		if back, err := parseDump(xxd(data), true); err != nil || !bytes.Equal(back, data) {
			t.Fatalf("%q comes back as %q: %v", data, back, err)
		}
	})
}
