package trace

import "packd/internal/git/fetch"

var commands = map[string]string{
	"ls-refs":     "list refs",
	"fetch":       "negotiate and get a pack",
	"object-info": "get the sizes of objects",
	"bundle-uri":  "list bundles to download first",
}

var capabilities = map[string]string{
	"agent":           "the program at this end",
	"object-format":   "the hash function that names objects",
	"session-id":      "ties the two ends' logs together",
	"server-option":   "free text for the server",
	"promisor-remote": "other places to fetch missing objects from",

	"multi_ack":                    "more than one common commit is acknowledged",
	"multi_ack_detailed":           "acknowledgments tell common from ready",
	"no-done":                      "the pack follows ready without a further request",
	"thin-pack":                    "deltas may rest on objects that are not in the pack",
	"no-thin":                      "deltas must rest on objects in the pack",
	"ofs-delta":                    "deltas may name their base by offset",
	"side-band":                    "data, progress and errors share packets of up to 1000 bytes",
	"side-band-64k":                "data, progress and errors share packets of up to 65520 bytes",
	"sideband-all":                 "the whole answer may use the side-band",
	"shallow":                      "history may be cut short",
	"deepen-since":                 "history may be cut at a date",
	"deepen-not":                   "history may be cut at a ref",
	"deepen-relative":              "depth may count from the present cut",
	"no-progress":                  "progress may be turned off",
	"include-tag":                  "annotated tags come along with what they point to",
	"allow-tip-sha1-in-want":       "unadvertised tips may be asked for by id",
	"allow-reachable-sha1-in-want": "reachable objects may be asked for by id",
	"symref":                       "where a symbolic ref points",
	"filter":                       "objects may be left out, for a partial clone",
	"wait-for-done":                "the pack can be held back until done",
	"ref-in-want":                  "refs may be asked for by name",
	"packfile-uris":                "parts of the pack may be downloaded from elsewhere",

	"report-status":    "the server reports on each ref",
	"report-status-v2": "the server reports on each ref, and on what it made of it",
	"delete-refs":      "refs may be deleted",
	"quiet":            "progress may be turned off",
	"atomic":           "all refs move, or none",
	"push-options":     "options for the server follow the commands",
	"push-cert":        "pushes may be signed, with this nonce",
}

var arguments = map[fetch.Keyword]string{
	fetch.Want:           "asks for this object and all that it reaches",
	fetch.WantRef:        "asks for whatever this ref points to",
	fetch.Have:           "the client already has this",
	fetch.Done:           "no more haves: send the pack",
	fetch.WaitForDone:    "send no pack before done",
	fetch.Shallow:        "a shallow commit: history ends here",
	fetch.Deepen:         "cut history at this depth",
	fetch.DeepenSince:    "leave out commits from before",
	fetch.DeepenNot:      "leave out commits that this ref reaches",
	fetch.DeepenRelative: "count the depth from the present cut",
	fetch.Filter:         "leave objects out, for a partial clone",
	fetch.ThinPack:       capabilities["thin-pack"],
	fetch.OfsDelta:       capabilities["ofs-delta"],
	fetch.IncludeTag:     capabilities["include-tag"],
	fetch.NoProgress:     "send no progress",
	fetch.SidebandAll:    "use the side-band for the whole answer",
	fetch.PackfileURIs:   "parts of the pack may be offered under these schemes",
	fetch.Peel:           "say what annotated tags lead to",
	fetch.Symrefs:        "say where symbolic refs point",
	fetch.Unborn:         "list HEAD even if its branch has no commit",
	fetch.RefPrefix:      "list refs that begin with this",
	fetch.Size:           "tell the objects' sizes",
	fetch.OID:            "an object to tell about",
}

var sections = map[string]string{
	"acknowledgments": "which haves are common",
	"shallow-info":    "where the client's history will end",
	"wanted-refs":     "what the refs that were asked for point to",
	"packfile-uris":   "packs to download from elsewhere",
	"packfile":        "the pack, on the side-band",
}

var acknowledgments = map[string]string{
	"":         "both sides have this",
	"continue": "no need to look behind this; go on with other haves",
	"common":   "both sides have this; go on with other haves",
	"ready":    "enough is in common to make the pack",
}

var reportOptions = map[string]string{
	"refname":       "the ref that was really updated",
	"old-oid":       "what that ref held before",
	"new-oid":       "what that ref holds now",
	"forced-update": "the update was no fast-forward",
}

var certificateFields = map[string]string{
	"certificate": "the certificate's version",
	"pusher":      "the signer's key, and the time",
	"pushee":      "the URL that is pushed to",
	"nonce":       "the server's nonce, against replay",
	"push-option": "a push option, signed",
}
