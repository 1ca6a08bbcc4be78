// Package jsoncount tells how much a JSON text lists, before it is decoded. A value of two bytes takes dozens in memory.
package jsoncount

// Values returns at least the number of array elements and object members in a text, at all depths.
func Values(text []byte) (count int) {
	inString := false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case inString && c == '\\':
			i++
		case c == '"':
			inString = !inString
		case !inString && (c == ',' || c == '[' || c == '{'):
			count++
		}
	}
	return count
}
