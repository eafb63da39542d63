package meta

import (
	"fmt"
	"path"
	"strings"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// world is some containers, and a forest that is always up to date with them.
// Container 2 is grafted as /two, and container 3 as /two/three.
type world struct {
	*Forest
	t   failer
	all map[ident.Container]*container
}

type unreleased struct{ kv.Reader }

func (unreleased) Release() {}

func newWorld(t failer) *world {
	w := &world{Forest: NewForest(), t: t, all: map[ident.Container]*container{}}
	w.add(ident.Top, newContainer(t)).ops(1, &Share{}, &Resign{})
	for _, ch := range []Charter{{Container: 2, Dir: Root, Name: "two"}, {Container: 3, Dir: TopOf(2), Name: "three"}} {
		w.found(ch)
		w.all[ch.Parent()].want(nil, 1, ch.Graft())
		w.all[ch.Container].commit(Command{Stamp: must(w.all[ch.Parent()].Stamp())}.Encode())
	}
	return w
}

func (w *world) add(id ident.Container, c *container) *container {
	w.all[id] = c
	w.Replica(id).Advance(unreleased{c.store})
	return c
}

func (w *world) found(ch Charter) *container {
	c := &container{t: w.t, store: kv.NewOverlay(nil)}
	c.Tree = Tree{c.store}
	c.commit(ch.Genesis(epoch))
	return w.add(ch.Container, c)
}

// run commits a script in a container.
func (w *world) run(id ident.Container, script string) {
	a := w.all[id].leave(1).run(script)
	a.send(len(a.ops))
}

func (w *world) rename(from, to string, mode RenameMode) Rename {
	dir := func(p string) Ino { return must(w.Resolve(path.Dir(p))).Ino }
	return Rename{FromDir: dir(from), FromName: path.Base(from), ToDir: dir(to), ToName: path.Base(to), Mode: mode}
}

func (w *world) tryPrepare(node ident.Node, op Rename) (Transfer, error) {
	from, to := w.all[op.FromDir.Container()], w.all[op.ToDir.Container()]
	prepare, err := from.Prepare(op, must(from.Sessions()))
	if err == nil {
		err = to.do(node, prepare)
	}
	for _, tr := range must(to.Transfers()) {
		if tr.ID.Op == (OpID{node, must(to.Origin(node)).Seq}) {
			return tr, err
		}
	}
	return Transfer{}, err
}

func (w *world) prepare(from, to string) Transfer {
	return must(w.tryPrepare(1, w.rename(from, to, Replace)))
}

func (c *container) notify(n Notice) { c.commit(Command{Origin: 9, Notice: n}.Encode()) }

// resolve is what a bystander does.
func (w *world) resolve(tr Transfer) {
	w.all[tr.Source()].notify(tr.Abort())
	w.all[tr.ID.To].notify(must(w.all[tr.Source()].Verdict(tr)))
}

func (w *world) move(from, to string) Transfer {
	w.t.Helper()
	tr := w.prepare(from, to)
	w.all[tr.Source()].want(nil, 1, tr.Depart())
	w.resolve(tr)
	return tr
}

// failOver loses what a container has committed after an index, and returns that.
func (w *world) failOver(id ident.Container, base, generation uint64) (lost [][]byte) {
	old := w.all[id]
	c := &container{t: w.t, store: kv.NewOverlay(nil)}
	c.Tree = Tree{c.store}
	for _, command := range old.log[:base] {
		c.commit(command)
	}
	c.index++
	must(Failover(c.store, c.index, generation, generation))
	w.add(id, c)
	return old.log[base:]
}

func (c *container) adopt(lost [][]byte) {
	for _, command := range lost {
		if cmd, ok := must(DecodeCommand(command)).Orphaned(); ok {
			c.commit(cmd.Encode())
			c.commit(cmd.Encode())
		}
	}
}

// shows checks every container, and compares them with "top | two | three".
func (w *world) shows(want string) {
	w.t.Helper()
	var got []string
	for id := range ident.Container(3) {
		w.all[id+1].check()
		got = append(got, strings.NewReplacer("two/> ", "", " two/>", "", "two/>", "", "three/> ", "", " three/>", "", "three/>", "").Replace(w.all[id+1].String()))
	}
	if got := strings.TrimSpace(strings.Join(got, " | ")); got != want {
		w.t.Fatalf("got %q, want %q", got, want)
	}
}

// history returns all of it, in pages of a size.
func (w *world) history(after Position, through Stamp, limit int) (all []Action) {
	for page := must(w.History(after, through, limit)); len(page) > 0; page = must(w.History(after, through, limit)) {
		all, after = append(all, page...), page[len(page)-1].Position
	}
	return all
}

func (w *world) tells(actions []Action) string {
	var lines []string
	for _, a := range actions {
		line := fmt.Sprint(a.Verb, " ")
		if a.Verb == Renamed {
			line += must(w.Path(a.From.Dir, a.From.Name)) + " "
		}
		lines = append(lines, line+conflictTag.ReplaceAllString(must(w.Path(a.At.Dir, a.At.Name)), "@$1"))
	}
	return strings.Join(lines, "; ")
}
