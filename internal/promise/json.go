package promise

import (
	"cmp"
	"go/types"
	"reflect"
	"strings"
	"testing"
)

// spelledOut describes the types that encode themselves.
var spelledOut = map[string]string{
	"time.Time":    "time",
	"control.Path": "path",
}

// AddJSON adds what encoding/json makes of a type: each field, under a path as jq
// writes it, and the values of those whose type has constants.
func (l *Lines) AddJSON(t testing.TB, label, path string, of types.Type) {
	l.addValue(t, label, path, of, "")
}

func (l *Lines) addValue(t testing.TB, label, path string, of types.Type, note string) {
	add := func(kind string) { l.Add("%s %s %s%s", label, cmp.Or(path, "."), kind, note) }
	if kind, ok := spelledOut[types.TypeString(of, (*types.Package).Name)]; ok {
		add(kind)
		return
	}
	for _, method := range []string{"MarshalJSON", "MarshalText"} {
		if found, _, _ := types.LookupFieldOrMethod(of, true, nil, method); found != nil {
			t.Errorf("%v encodes itself: describe it in spelledOut", of)
		}
	}
	switch shape := of.Underlying().(type) {
	case *types.Pointer:
		l.addValue(t, label, path, shape.Elem(), cmp.Or(note, ", or null"))
	case *types.Slice:
		add("array")
		l.addValue(t, label, cmp.Or(path, ".")+"[]", shape.Elem(), "")
	case *types.Struct:
		add("object")
		l.addFields(t, label, path, shape)
	case *types.Basic:
		add(map[types.BasicInfo]string{
			types.IsBoolean: "boolean", types.IsInteger: "integer", types.IsFloat: "number", types.IsString: "string",
		}[shape.Info()&^types.IsUnsigned])
		for _, value := range constantsOf(of) {
			l.Add("%s %s may be %s", label, path, value)
		}
	default:
		t.Errorf("%s %s is a %v, which cannot be listed", label, path, of)
	}
}

func (l *Lines) addFields(t testing.TB, label, path string, fields *types.Struct) {
	for i := range fields.NumFields() {
		field := fields.Field(i)
		name, options, _ := strings.Cut(reflect.StructTag(fields.Tag(i)).Get("json"), ",")
		if inner, ok := field.Type().Underlying().(*types.Struct); ok && field.Embedded() && name == "" {
			l.addFields(t, label, path, inner)
		} else if field.Exported() && name != "-" {
			note := strings.NewReplacer("omitempty", ", or absent", "omitzero", ", or absent", "string", ", in quotes").Replace(options)
			l.addValue(t, label, path+"."+cmp.Or(name, field.Name()), field.Type(), note)
		}
	}
}

func constantsOf(of types.Type) (values []string) {
	named, ok := types.Unalias(of).(*types.Named)
	if !ok {
		return nil
	}
	scope := named.Obj().Pkg().Scope()
	for _, name := range scope.Names() {
		if c, ok := scope.Lookup(name).(*types.Const); ok && types.Identical(c.Type(), of) {
			values = append(values, c.Val().ExactString())
		}
	}
	return values
}
