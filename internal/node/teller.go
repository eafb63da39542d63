package node

import (
	"cmp"
	"fmt"
	"path"
	"strings"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// unknownDir stands for the path of a directory whose container has been removed.
const unknownDir = "?"

// teller puts names to the numbers in actions.
type teller struct {
	n     *Node
	known roster
	top   string // of the part of the tree that is of interest
	dirs  map[meta.Ino]string
}

func (n *Node) newTeller(top string) teller {
	return teller{n, n.home.roster(), top, map[meta.Ino]string{}}
}

// tell describes an action, and reports whether it is at or under the top.
func (t teller) tell(a meta.Action) (control.Event, bool) {
	e := control.Event{
		Time: a.Time.UTC(), Epoch: a.Position.Stamp.Epoch, Action: a.Verb.String(),
		Container: uint64(a.Position.Container), Path: t.path(a.At),
	}
	if a.Verb == meta.Renamed {
		e.From = t.path(a.From)
	}
	if !t.covers(e.Path) && !t.covers(e.From) {
		return e, false
	}
	e.Node = t.n.author(t.known, a.Position.Container, a.Origin)
	return e, true
}

// author names the node that made a change in a container, even if it has been removed.
func (n *Node) author(known roster, in ident.Container, origin ident.Node) string {
	if name := known(origin).name; name != "" {
		return name
	}
	sessions, _ := from(n, in, meta.Tree.Sessions)
	return cmp.Or(sessions[origin].Name, fmt.Sprint("#", origin))
}

func (t teller) path(at meta.Link) control.Path {
	if at.Name == "" {
		at.Dir = at.Ino // the top of a container
	}
	dir, known := t.dirs[at.Dir]
	if !known {
		if len(t.dirs) >= actionsPerPage {
			clear(t.dirs)
		}
		dir, _ = t.n.forest.Path(at.Dir, "")
		dir = cmp.Or(dir, unknownDir)
		t.dirs[at.Dir] = dir
	}
	return control.Path(path.Join(dir, at.Name))
}

func (t teller) covers(p control.Path) bool {
	return t.top == "/" || strings.HasPrefix(string(p)+"/", t.top+"/")
}
