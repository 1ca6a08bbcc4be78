// Package crashtest holds only tests. They stop pushes and maintenance at every file operation
// in turn, as a kill, a power cut, a full disk and an I/O error, and ask stock Git what is left.
package crashtest
