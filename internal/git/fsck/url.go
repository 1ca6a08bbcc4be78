package fsck

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// safeSubmoduleName reports whether a name stays inside .git/modules.
func safeSubmoduleName(name string) bool {
	return name != "" && !slices.Contains(strings.Split(strings.ReplaceAll(name, `\`, "/"), "/"), "..")
}

// safeSubmoduleURL reports whether a clone of url can neither pass an option to a program nor
// send credentials to a host other than the one it shows.
func safeSubmoduleURL(url string) bool {
	if strings.HasPrefix(url, "-") {
		return false
	}
	if rest, hasDotDot := cutRelative(url); rest != url || strings.HasPrefix(url, "git://") {
		// "../:x" and "..//x" can replace the host of the superproject's URL.
		replacesHost := hasDotDot && strings.IndexAny(rest, ":/") == 0
		return !hasNewline(url) && !replacesHost
	}
	for _, scheme := range []string{"http", "https", "ftp", "ftps"} {
		if inner, ok := strings.CutPrefix(url, scheme+"::"); ok {
			return wellFormedURL(inner)
		}
		if strings.HasPrefix(url, scheme+"://") {
			return wellFormedURL(url)
		}
	}
	return true
}

func hasNewline(url string) bool {
	return strings.Contains(url, "\n") || strings.Contains(strings.ToLower(url), "%0a")
}

// cutRelative removes leading "./" and "../", and says whether it met the latter.
func cutRelative(url string) (rest string, hasDotDot bool) {
	for {
		at := strings.IndexAny(url, `/\`)
		if at < 0 || url[:at] != "." && url[:at] != ".." {
			return url, hasDotDot
		}
		hasDotDot = hasDotDot || at == 2
		url = url[at+1:]
	}
}

var (
	urlParts  = regexp.MustCompile(`^([A-Za-z][A-Za-z0-9+.-]*)://(?:[^/?#@]*@)?([\w.\[\]:-]*)(/[^?#]*)?([?#].*)?$`)
	badEscape = regexp.MustCompile(`%([^[:xdigit:]]|.[^[:xdigit:]]|.?$)`)
)

func wellFormedURL(url string) bool {
	parts := urlParts.FindStringSubmatch(url)
	if parts == nil || hasNewline(url) || badEscape.MatchString(url) {
		return false
	}
	host := parts[2]
	if host == "" || host[0] == ':' {
		return strings.EqualFold(parts[1], "file") && len(host) <= 1 && !escapesRoot(parts[3])
	}
	if at := strings.LastIndexAny(host, ":]"); at >= 0 && host[at] == ':' && at+1 < len(host) {
		if port, err := strconv.ParseUint(host[at+1:], 10, 16); err != nil || port == 0 {
			return false
		}
	}
	return !escapesRoot(parts[3])
}

// escapesRoot reports whether a URL's path goes above its root.
func escapesRoot(path string) bool {
	depth := 0
	path = strings.ReplaceAll(strings.ToLower(strings.TrimPrefix(path, "/")), "%2e", ".")
	for segment := range strings.SplitSeq(path, "/") {
		if segment == ".." {
			depth--
		} else if segment != "." {
			depth++
		}
		if depth < 0 {
			return true
		}
	}
	return false
}
