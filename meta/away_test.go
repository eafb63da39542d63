package meta

import (
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// away is a node that goes on under leases which have ended.
type away struct {
	Tree // its view
	c    *container
	node ident.Node
	term uint64
	view *kv.Overlay
	ops  []Op
	try  func(Change) error // acknowledges a change, unless the view refuses it
}

func (c *container) leave(node ident.Node) *away {
	a := &away{c: c, node: node, term: must(c.Sessions())[node].Term, view: kv.NewOverlay(nil)}
	c.commit(Command{Origin: node, Beat: Beat{Nonce: 1, Name: string(rune('A' + node - 1))}}.Encode())
	c.ops(node, &Share{}, &Resign{})
	c.store.CopyTo(a.view)
	a.Tree, a.try = Tree{a.view}, a.ahead
	return a
}

func (a *away) ahead(change Change) error {
	op := (&container{Tree: a.Tree}).op(a.node, change)
	op.Time = epoch.Add(time.Duration(op.Seq) * time.Second)
	trial, err := Try(a.view, Sessions{}, a.node, op)
	if err == nil {
		trial.Writes.CopyTo(a.view)
		op.Change, op.Ahead, op.Term = trial.Expecting(change), true, a.term
		a.ops = append(a.ops, op)
	}
	return err
}

// send commits so many of its ops, none of which may be refused.
func (a *away) send(count int) {
	for _, op := range a.ops[:count] {
		a.c.commit(Command{Origin: a.node, Seen: op.Seq - 1, Ops: []Op{op}}.Encode())
		if o := must(a.c.Outcomes(a.node, op.Seq))[op.Seq]; o.Refusal != 0 || must(a.c.Origin(a.node)).Seq != op.Seq {
			a.c.t.Fatalf("%T%+v did not commit: %+v", op.Change, op.Change, o)
		}
	}
	a.ops = a.ops[count:]
}

// run acknowledges a script such as "mkdir d; put d/f 3". A file's content is its size.
func (a *away) run(script string) *away {
	for line := range strings.SplitSeq(script, ";") {
		if words := strings.Fields(line); len(words) > 0 {
			if err := a.command(words[0], words[1], words[len(words)-1]); err != nil {
				a.c.t.Fatalf("%s: %v", line, err)
			}
		}
	}
	return a
}

func (a *away) command(verb, name, arg string) error {
	name, arg = a.spell(name), a.spell(arg)
	split := func(p string) (Ino, string) {
		dir, _ := a.Resolve(path.Dir(p))
		return dir.Ino, path.Base(p)
	}
	dir, base := split(name)
	toDir, toBase := split(arg)
	n, missing := a.Resolve(name)
	var size int64
	_, _ = fmt.Sscan(arg, &size)
	switch verb {
	case "mkdir":
		return a.try(&Create{Dir: dir, Name: base, Mode: TypeDir})
	case "touch":
		return a.try(&Create{Dir: dir, Name: base, Mode: TypeRegular})
	case "put", "edit":
		if missing != nil && verb == "put" {
			if err := a.command("touch", name, ""); err != nil {
				return err
			}
			n = must(a.Resolve(name))
		}
		return a.try(&Write{Ino: n.Ino, Base: n.Version, Recipe: hole(size), Replaces: verb == "put"})
	case "save":
		if err := a.command("put", name+".tmp", arg); err != nil {
			return err
		}
		return a.command("mv", name+".tmp", name)
	case "rm":
		return a.try(&Remove{Dir: dir, Name: base, IsDir: n.IsDir()})
	case "mv":
		return a.try(&Rename{FromDir: dir, FromName: base, ToDir: toDir, ToName: toBase})
	case "swap":
		return a.try(&Rename{FromDir: dir, FromName: base, ToDir: toDir, ToName: toBase, Mode: Exchange})
	case "ln":
		return a.try(&Link{Ino: n.Ino, Dir: toDir, Name: toBase})
	case "dismiss":
		return a.try(&Dismiss{At: linkOf(n.Ino, dir, base)})
	case "chmod":
		return a.try(&SetAttr{Ino: n.Ino, Fields: FieldMode, Mode: uint32(size)})
	case "tag":
		return a.try(&SetXattr{Ino: n.Ino, Name: arg, MustBeNew: true})
	}
	return a.try(&RemoveXattr{Ino: n.Ino, Name: arg})
}

// spell turns "f@B" into the path of B's conflict copy.
func (t Tree) spell(short string) string {
	if strings.Contains(short, "@") {
		for _, name := range slices.Sorted(maps.Keys(t.files())) {
			if conflictTag.ReplaceAllString(name, "@$1") == short {
				return name
			}
		}
	}
	return short
}

// files returns everything below the root, by path.
func (t Tree) files() map[string]Inode {
	all := map[string]Inode{}
	var walk func(dir Ino, prefix string)
	walk = func(dir Ino, prefix string) {
		for _, e := range must(t.List(dir, 0, 1000)) {
			if all[prefix+e.Name] = must(t.record(e.Ino)); e.IsDir() {
				walk(e.Ino, prefix+e.Name+"/")
			}
		}
	}
	walk(TopOf(must(t.Info()).Container), "")
	return all
}

var conflictTag = regexp.MustCompile(`\.conflict-(\w)[-0-9]+`)

// String shows a tree as "d/ d/f=3 d/f@B=4!": B's conflict copy is "@B", and "!"
// marks what is listed. A graft is "g/>".
func (t Tree) String() string {
	var words []string
	files := t.files()
	for _, name := range slices.Sorted(maps.Keys(files)) {
		n := files[name]
		word := conflictTag.ReplaceAllString(name, "@$1") + "/"
		if !n.IsDir() {
			word = fmt.Sprint(strings.TrimSuffix(word, "/"), "=", n.Size)
		}
		if n.isGraft() {
			word += ">"
		}
		if mode := n.Mode & permissionMask; mode != 0 {
			word += fmt.Sprint(",", mode)
		}
		for _, xattr := range must(t.XattrNames(n)) {
			word += "," + xattr
		}
		if slices.ContainsFunc(must(t.ConflictsOf(n)), func(k Conflict) bool { return k.At.Name == path.Base(name) }) {
			word += "!"
		}
		words = append(words, word)
	}
	return strings.Join(words, " ")
}
