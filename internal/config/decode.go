package config

import (
	"encoding"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"time"

	"github.com/pelletier/go-toml/v2"

	"packd/internal/base/limits"
)

// decoder fills structs from parsed TOML. The library's own binding stops at the first fault,
// folds the case of keys, and cannot place a table's validation on a line.
type decoder struct {
	dir      string
	root     reflect.Type
	lines    keyLines
	problems []problem
}

func decodeFile(name string, data []byte, cfg *Config) error {
	var document map[string]any
	if err := toml.Unmarshal(data, &document); err != nil {
		return report(name, []problem{syntaxProblem(data, err)})
	}
	dir, err := filepath.Abs(filepath.Dir(name))
	if err != nil {
		return err
	}
	target := reflect.ValueOf(cfg).Elem()
	d := decoder{dir: dir, root: target.Type(), lines: locateKeys(data)}
	d.decode("", document, target)
	return report(name, d.problems)
}

func setDefaults(target reflect.Value) {
	if target.Kind() != reflect.Struct {
		return
	}
	for field, value := range target.Fields() {
		if field.IsExported() {
			setDefaults(value)
		}
	}
	if table, ok := target.Addr().Interface().(interface{ SetDefaults() }); ok {
		table.SetDefaults()
	}
}

func (d *decoder) decode(path keyPath, value any, target reflect.Value) {
	err := d.assign(path, value, target)
	if err == nil {
		return
	}
	if inKey, ok := errors.AsType[*keyError](err); ok {
		path = path.child(inKey.key)
		err = inKey.err
	}
	text := err.Error()
	if path != "" {
		text = path.String() + ": " + text
	}
	d.problems = append(d.problems, problem{d.lines.of(path), text})
}

// decodeNew decodes into a new value that has its defaults.
func (d *decoder) decodeNew(path keyPath, value any, kind reflect.Type) reflect.Value {
	target := reflect.New(kind).Elem()
	setDefaults(target)
	d.decode(path, value, target)
	return target
}

func (d *decoder) assign(path keyPath, value any, target reflect.Value) (err error) {
	switch typed := target.Addr().Interface().(type) {
	case *limits.Bytes:
		*typed, err = ParseBytes(fmt.Sprint(value))
		return err
	case *time.Duration:
		*typed, err = ParseDuration(fmt.Sprint(value))
		return err
	case *Path:
		err = assignScalar(value, target)
		if *typed != "" && !filepath.IsAbs(string(*typed)) {
			*typed = Path(filepath.Join(d.dir, string(*typed)))
		}
		return err
	case encoding.TextUnmarshaler:
		if text, ok := value.(string); ok {
			return typed.UnmarshalText([]byte(text))
		}
		return errNotText
	}
	switch target.Kind() {
	case reflect.Pointer:
		target.Set(d.decodeNew(path, value, target.Type().Elem()).Addr())
	case reflect.Slice:
		d.assignList(path, value, target)
	case reflect.Map, reflect.Struct:
		return d.assignTable(path, value, target)
	default:
		return assignScalar(value, target)
	}
	return nil
}

// assignList takes a lone value as a list of one.
func (d *decoder) assignList(path keyPath, value any, target reflect.Value) {
	list := reflect.MakeSlice(target.Type(), 0, 1)
	items, ok := value.([]any)
	if !ok {
		list = reflect.Append(list, d.decodeNew(path, value, target.Type().Elem()))
	}
	for i, item := range items {
		list = reflect.Append(list, d.decodeNew(path.item(i), item, target.Type().Elem()))
	}
	target.Set(list)
}

func (d *decoder) assignTable(path keyPath, value any, target reflect.Value) error {
	table, ok := value.(map[string]any)
	if !ok {
		return fmt.Errorf("must be one table, headed [%s]", path)
	}
	if target.Kind() == reflect.Map {
		target.Set(reflect.MakeMap(target.Type()))
	}
	before := len(d.problems)
	for _, key := range slices.Sorted(maps.Keys(table)) {
		d.assignKey(path.child(key), key, table[key], target)
	}
	if checked, ok := target.Addr().Interface().(interface{ Validate() error }); ok && len(d.problems) == before {
		return checked.Validate()
	}
	return nil
}

func (d *decoder) assignKey(path keyPath, key string, value any, table reflect.Value) {
	kind := table.Type()
	if kind.Kind() == reflect.Map {
		table.SetMapIndex(d.decodeNew(path, key, kind.Key()), d.decodeNew(path, value, kind.Elem()))
		return
	}
	for field, target := range table.Fields() {
		if field.Tag.Get("toml") == key && key != "" && key != "-" {
			d.decode(path, value, target)
			return
		}
	}
	text := fmt.Sprintf("unknown key %q; %s", path.String(), suggest(key, kind, d.root))
	d.problems = append(d.problems, problem{d.lines.of(path), text})
}

var errNotText = errors.New(`must be text, in "quotes"`)

func assignScalar(value any, target reflect.Value) error {
	switch {
	case target.Kind() == reflect.String:
		text, ok := value.(string)
		if !ok {
			return errNotText
		}
		target.SetString(text)
	case target.Kind() == reflect.Bool:
		truth, ok := value.(bool)
		if !ok {
			return errors.New("must be true or false, without quotes")
		}
		target.SetBool(truth)
	case target.CanInt():
		number, err := strconv.ParseInt(fmt.Sprint(value), 10, target.Type().Bits())
		if err != nil {
			return errors.New("must be a whole number, such as 100")
		}
		target.SetInt(number)
	default:
		return fmt.Errorf("cannot be read as a %s", target.Type())
	}
	return nil
}
