package promise

import (
	"go/types"
	"strings"
	"testing"
)

func TestTheGoAPIIsAsPromised(t *testing.T) {
	for _, name := range []string{"api", "client"} {
		lines := exported(Load(t, "../../"+name).Package)
		for _, line := range lines {
			if strings.Contains(line, "/fluidfs/fluidfs/") && !strings.Contains(line, "/fluidfs/fluidfs/api.") {
				t.Errorf("%s offers a type of a package that is not public: %s", name, line)
			}
		}
		Keep(t, "go-"+name+".txt", lines)
	}
}

// surface lists a package.
type surface struct {
	Lines
	pkg *types.Package
}

func exported(pkg *types.Package) Lines {
	s := &surface{pkg: pkg}
	for _, name := range pkg.Scope().Names() {
		if !pkg.Scope().Lookup(name).Exported() {
			continue
		}
		switch o := pkg.Scope().Lookup(name).(type) {
		case *types.Const:
			s.Add("const %s %s = %s", name, s.spell(o.Type()), o.Val().ExactString())
		case *types.Var:
			s.Add("var %s %s", name, s.spell(o.Type()))
		case *types.Func:
			s.Add("func %s%s", name, s.signature(o))
		case *types.TypeName:
			s.addType(o)
		}
	}
	return s.Lines
}

func (s *surface) addType(o *types.TypeName) {
	name := s.spell(o.Type())
	if o.IsAlias() {
		s.Add("type %s = %s", name, s.spell(types.Unalias(o.Type())))
		return
	}
	switch shape := o.Type().Underlying().(type) {
	case *types.Struct:
		s.Add("type %s struct", name)
		if types.Comparable(shape) {
			s.Add("type %s is comparable", name)
		}
		for field := range shape.Fields() {
			if field.Exported() {
				s.Add("type %s field %s %s", name, field.Name(), s.spell(field.Type()))
			}
		}
	case *types.Interface:
		s.Add("type %s interface", name)
		if s.pkg.Name() != "api" { // gRPC's grow with the service
			s.Add("type %s has no more methods than %d", name, shape.NumMethods())
		}
	default:
		s.Add("type %s %s", name, s.spell(shape))
	}

	ofValue := types.NewMethodSet(o.Type())
	for m := range ofValue.Methods() {
		if m.Obj().Exported() {
			s.Add("type %s method %s%s", name, m.Obj().Name(), s.signature(m.Obj()))
		}
	}
	for m := range types.NewMethodSet(types.NewPointer(o.Type())).Methods() {
		if m.Obj().Exported() && ofValue.Lookup(s.pkg, m.Obj().Name()) == nil {
			s.Add("type %s pointer method %s%s", name, m.Obj().Name(), s.signature(m.Obj()))
		}
	}
}

func (s *surface) signature(f types.Object) string {
	return strings.TrimPrefix(s.spell(f.Type()), "func")
}

// spell leaves out the names of parameters, which no caller depends on.
func (s *surface) spell(t types.Type) string {
	if f, ok := t.(*types.Signature); ok && f.TypeParams() == nil {
		t = types.NewSignatureType(nil, nil, nil, nameless(f.Params()), nameless(f.Results()), f.Variadic())
	}
	return types.TypeString(t, types.RelativeTo(s.pkg))
}

func nameless(list *types.Tuple) *types.Tuple {
	var vars []*types.Var
	for v := range list.Variables() {
		vars = append(vars, types.NewParam(0, nil, "", v.Type()))
	}
	return types.NewTuple(vars...)
}
