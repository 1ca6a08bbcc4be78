package e2e

import (
	"bytes"
	encoding "encoding/binary"
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"packd/internal/git/object"
	"packd/internal/nostr"
	"packd/internal/testkit/gittest"
)

// cost is the largest legal request of one route, command or message.
type cost struct {
	name    string
	heap    int // in MiB: the most that it may add to the live heap, caches included
	request costRequest
	answer  string // part of it, which shows that the request was served
}

// costs is for the content of a costWorld. Where the longest list that other limits allow needs more than
// limits.memory, there are two rows: a list of 100,000, which is served, and the longest, which is refused.
func (w *costWorld) costs() []cost {
	const million, many = 1_000_000, 100_000
	want, v2 := pkt("want %s\n", w.tip), []string{"Git-Protocol", "version=2"}
	fetch := func(lines ...string) string {
		return pkt("command=fetch\n") + "0001" + strings.Join(lines, "") + "0000"
	}
	ids := func(count int, format string) string {
		var text strings.Builder
		for i := range count {
			text.WriteString(pkt(format, fmt.Sprintf("%040x", i+1)))
		}
		return text.String()
	}
	done := pkt("done\n")
	haves, shallows := ids(million, "have %s\n"), ids(million, "shallow %s\n")
	prefixes := pkt("command=ls-refs\n") + "0001" + ids(65_535, "ref-prefix refs/"+strings.Repeat("x", 80)+"%s\n") + "0000"
	archive := func(format string) string {
		return pkt("argument --format=%s\n", format) + pkt("argument --prefix=%s/\n", strings.Repeat("p", 4000)) + pkt("argument main\n") + "0000"
	}
	commands := func(count int) string {
		return pkt("%s %s refs/heads/first\x00report-status\n", w.tip, noCommit) + ids(count-1, w.tip+" "+noCommit+" refs/heads/%s\n") + "0000"
	}
	blobs := gittest.Objects{}
	for i := range many {
		blobs.Add(object.TypeBlob, strconv.Itoa(i))
	}
	pack := string(packOf(blobs))
	objects := func(ref string) string {
		return pkt("%s %040x %s\x00report-status\n", noCommit, 1, ref) + "0000" + pack
	}
	// It has the count of limits.pack_objects, and enough of the entries to fill the memory.
	mostObjects := pkt("%s %s refs/heads/most\x00report-status\n", noCommit, w.tip) + "0000" +
		string(encoding.BigEndian.AppendUint32([]byte(pack[:8]), 20*million)) + strings.Repeat(pack[12:len(pack)-20], 50)
	objectInfo := func(lines string) string {
		return pkt("command=object-info\n") + "0001" + pkt("size\n") + lines + "0000"
	}
	batch := func(operation string) string {
		var listed []string
		for i := range 24_000 {
			listed = append(listed, fmt.Sprintf(`{"oid":"%064x","size":1}`, i))
		}
		return `{"operation":"` + operation + `","objects":[` + strings.Join(listed, ",") + "]}"
	}
	var headers []string
	for i := range 8000 {
		headers = append(headers, strconv.FormatInt(int64(i), 36)+"x", "")
	}
	numbers := func(values int) string {
		var listed []string
		for i := range values {
			listed = append(listed, strconv.Quote(strconv.Itoa(i)))
		}
		return "[" + strings.Join(listed, ",") + "]"
	}
	// Each issue is found 100 times, and each time is probed for 16 values of every letter, and then of an author.
	probes := `,{"authors":["` + strings.Repeat("0", 64) + `"],"#q":` + numbers(100)
	for _, letter := range costLetters {
		probes += `,"#` + string(letter) + `":` + numbers(16)
	}
	probes += "}"
	tags := []nostr.Tag{w.issueOfRepository}
	for i := range 13_000 {
		tags = append(tags, nostr.Tag{"t", strconv.Itoa(i)})
	}
	event, _ := json.Marshal(w.author.Sign(1621, nostr.Time(time.Now().Unix()), "", tags...))

	const upload, receive, lfs = "/app.git/git-upload-pack", "/app.git/git-receive-pack", "/app.git/info/lfs"
	get, post := w.get, w.post
	return []cost{
		{"inspect: description", 8, get("/-/inspect/openapi.json"), "is-ancestor"},
		{"inspect: is-ancestor", 8, w.inspect("/is-ancestor?ancestor=" + w.wideCommit + "&descendant=" + w.tip), "true"},
		{"inspect: commits", 16, w.inspect("/commits?limit=10000"), "Change 1999"},
		{"inspect: changed paths", 16, w.inspect("/changed-paths?limit=10000"), "wide/"},
		{"inspect: blobs", 16, w.inspect("/blobs?limit=10000"), "video.bin"},
		{"inspect: object", 24, w.inspect("/objects/" + blobID(noise(costFile)).String()), "200 OK"},
		{"inspect: size", 8, w.inspect("/size"), "repository_bytes"},

		{"headers", 8, get("/healthz", headers...), "ok"},
		{"metrics", 8, get("/metrics").as(w.admin), "packd_memory"},
		{"robots.txt", 8, get("/robots.txt"), "Disallow"},
		{"style sheet", 8, get("/-/static/base.css"), "200 OK"},
		{"relay information", 8, get("/", "Accept", "application/nostr+json"), "limitation"},
		{"sign in", 8, post("/-/login", "token="+strings.Repeat("x", 4000), "Content-Type", "application/x-www-form-urlencoded"), "Sign in"},
		{"sign out", 8, post("/-/logout", ""), "303"},
		{"go get", 8, get("/app/src?go-get=1"), "go-import"},

		{"page: index", 8, get("/"), "</html>"},
		{"page: README", 24, get("/app"), "</html>"},
		{"page: wide tree", 16, get("/app/-/tree/main/wide"), "</html>"},
		{"page: file", 16, get("/app/-/tree/main/data.json"), "</html>"},
		{"page: log of a path", 16, get("/app/-/log/main/first.txt"), "</html>"},
		{"page: commit", 16, get("/app/-/commit/" + w.wideCommit), "</html>"},
		{"page: refs", 16, get("/app/-/refs"), "</html>"},
		{"page: pushes", 8, get("/app/-/pushes").as(w.admin), "</html>"},
		{"raw", 24, get("/app/-/raw/main~1/video.bin"), "200 OK"},
		{"raw delta", 24, get("/app/-/raw/main/video.bin"), "200 OK"},
		{"download tar.gz", 24, get("/app/-/archive/main.tar.gz"), "\r\n0\r\n\r\n"},
		{"download zip", 24, get("/app/-/archive/main.zip"), "\r\n0\r\n\r\n"},

		{"advertise for a fetch", 8, get("/app.git/info/refs?service=git-upload-pack"), "refs/tags/v9999"},
		{"advertise for a push", 8, get("/app.git/info/refs?service=git-receive-pack").as(w.admin), "refs/tags/v9999"},
		{"ls-refs", 32, w.zipped(upload, prefixes, v2...), "0000"},
		{"clone", 24, post(upload, fetch(want, done), v2...), "Total"},
		{"shallow clone", 16, post(upload, fetch(want, pkt("deepen 1\n"), done), v2...), "Total"},
		{"sparse clone", 40, post(upload, fetch(want, pkt("filter sparse:oid=main:patterns\n"), done), v2...), "packfile"},
		{"haves", 16, w.zipped(upload, fetch(want, haves), v2...), "NAK"},
		{"haves, version 0", 16, w.zipped(upload, pkt("want %s multi_ack_detailed\n", w.tip)+"0000"+haves+"0000"), "NAK"},
		{"shallow lines", 32, w.zipped(upload, fetch(want, shallows, done), v2...), "Total"},
		{"wants", 16, w.zipped(upload, fetch(strings.Repeat(want, million), done), v2...), "Total"},
		{"object-info", 32, w.zipped(upload, objectInfo(ids(many, "oid %s\n")), v2...), "size"},
		{"object-info, longest", 96, w.zipped(upload, objectInfo(strings.Repeat(pkt("oid %s\n", w.tip), 5*million)), v2...), "limits.memory"},
		{"archive", 24, post("/app.git/git-upload-archive", archive("tgz"), v2...), "0000\r\n0\r\n"},
		{"push of refs", 96, w.zipped(receive, commands(many)).as(w.admin), "refs/heads/first"},
		{"push of refs, longest", 256, w.zipped(receive, commands(million)).as(w.admin), "limits.memory"},
		{"push of refs by a reader", 8, w.zipped(receive, commands(million)).as(w.reader), "too many refs"},
		{"push of objects", 32, post(receive, objects("refs/heads/many")).as(w.admin), "unpack ok"},
		{"push of objects, longest", 192, post(receive, mostObjects).as(w.admin), "limits.memory"},
		{"GRASP push of refs", 40, w.zipped(w.graspPath+"/git-receive-pack", commands(million)), "too many refs"},
		{"GRASP push of objects", 32, post(w.graspPath+"/git-receive-pack", objects("refs/nostr/"+strings.Repeat("a", 64))), "unpack ok"},

		{"LFS batch to download", 16, w.lfs(lfs+"/objects/batch", batch("download")), "does not have"},
		{"LFS batch to upload", 16, w.lfs(lfs+"/objects/batch", batch("upload")).as(w.admin), "href"},
		{"LFS download", 8, get(lfs + "/objects/" + w.lfsID), "200 OK"},
		{"LFS upload", 8, w.request("PUT", fmt.Sprintf("%s/objects/%s/%d", lfs, w.lfsID, costFile), noise(costFile)).as(w.admin), "200 OK"},
		{"LFS locks", 16, get(lfs + "/locks"), "d/999"},
		{"LFS verify", 16, w.lfs(lfs+"/locks/verify", "{}").as(w.admin), "d/999"},
		{"LFS lock", 16, w.lfs(lfs+"/locks", `{"path":"a","x":[`+strings.Repeat("0,", many)+"0]}").as(w.admin), "201"},
		{"LFS unlock", 8, w.lfs(lfs+"/locks/1/unlock", "{}").as(w.admin), "200 OK"},

		{"git:// fetch", 16, w.daemon("git-upload-pack", fetch(want, haves)+"0000"), "NAK"},
		{"git:// archive", 24, w.daemon("git-upload-archive", archive("tgz")), "ACK"},
		{"SSH login", 8, w.ssh("", ""), "Hello"},
		{"SSH fetch", 16, w.ssh("git-upload-pack app", fetch(want, haves)+"0000"), "NAK"},
		{"SSH archive", 24, w.ssh("git-upload-archive app", archive("tgz")), "ACK"},
		{"SSH push", 32, w.ssh("git-receive-pack app", objects("refs/heads/many")), "unpack ok"},
		{"SSH LFS login", 8, w.ssh("git-lfs-authenticate app upload", ""), "href"},

		{"relay: REQ of many values", 48, w.relay(`["REQ","a"`+strings.Repeat(`,{"#t":`+numbers(20_000)+"}", 10)+"]", `["CLOSE","a"]`), "EOSE"},
		{"relay: costliest search", 16, w.relay(`["REQ","a"`+strings.Repeat(probes, 20)+"]", `["CLOSE","a"]`), "narrow the filters"},
		{"relay: REQ of large events", 24, w.relay(`["REQ","a",{"kinds":[1621]}]`, `["CLOSE","a"]`), "EOSE"},
		{"relay: EVENT", 16, w.relay(`["EVENT",` + string(event) + "]"), "true"},
		{"relay: longest message", 24, w.relay(`["REQ","a"` + strings.Repeat(",0", 2_500_000) + "]"), "at most"},
	}
}

// skipIfRace is for tests of memory and work, which the race detector multiplies.
func skipIfRace(t *testing.T) {
	if raceEnabled {
		t.Skip("it runs without the race detector")
	}
}

var collection = regexp.MustCompile(`(?m)^gc \d+ .* \d+->\d+->(\d+) MB`)

func TestCostOfTheLargestRequests(t *testing.T) {
	skipIfRace(t)
	t.Parallel()
	// Frequent collections tell the live heap.
	w := newCostWorld(t, "1 GiB", "GOGC=20", "GODEBUG=gctrace=1")
	ask(t, "GET", w.URL+"/app/-/tree/main/first.txt", "") // what the first page loads is not its own cost
	release := w.holdPush(t)
	for _, c := range w.costs() {
		if !strings.HasPrefix(c.name, "inspect") {
			release()
		}
		before, began := w.log(), time.Now()
		answer := c.request.exchange(t)
		if !bytes.Contains(answer, []byte(c.answer)) {
			t.Errorf("%s was not served: %.300q ... %q", c.name, answer, answer[max(len(answer)-300, 0):])
		}
		earlier := liveHeaps(before)
		least, added := earlier[len(earlier)-1], 0
		for _, heap := range liveHeaps(w.log()[len(before):]) {
			least = min(least, heap)
			added = max(added, heap-least)
		}
		t.Logf("%-28s sent %8d, answered %9d, heap +%3d MiB, %6s", c.name, len(c.request.bytes()), len(answer), added, time.Since(began).Round(time.Millisecond))
		if added > c.heap {
			t.Errorf("%s added %d MiB to the heap, and may add %d", c.name, added, c.heap)
		}
	}
	awaitTrue(t, "all memory is given back", func() bool { return metric(t, w.admin, "packd_memory_reserved_bytes") == 0 })
}

func liveHeaps(log string) (sizes []int) {
	for _, match := range collection.FindAllStringSubmatch(log, -1) {
		size, _ := strconv.Atoi(match[1])
		sizes = append(sizes, size)
	}
	return sizes
}
