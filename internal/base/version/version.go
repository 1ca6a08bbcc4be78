// Package version says which packd this is.
package version

// Number is the release. Release builds set it with the linker's -X flag.
var Number = "0.1.0-dev"

// Agent is how the server names itself to Git clients and in HTTP requests.
func Agent() string { return "packd/" + Number }
