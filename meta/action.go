package meta

import (
	"cmp"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// Verb is what an Action did.
type Verb uint8

// The verbs. Their numbers are part of the stored format.
const (
	Created Verb = iota + 1 // or brought back, or grafted
	Linked
	Removed // or pruned
	Renamed // over whatever had the name
	Written
	Changed // its attributes
	Forked  // it is a new conflict copy
)

var verbs = [...]string{"", "create", "link", "remove", "rename", "write", "change", "conflict"}

func (v Verb) String() string { return verbs[v] }

// Position is a place in the history of all containers.
type Position struct {
	Stamp     Stamp
	Container ident.Container
}

// Compare orders positions.
func (p Position) Compare(o Position) int {
	return cmp.Or(p.Stamp.Compare(o.Stamp), cmp.Compare(p.Container, o.Container))
}

// Action is a change that users can see. An op makes one, unless it is an
// exchange or is merged; all of an op's have one Position.
type Action struct {
	Position Position
	Verb     Verb
	At       Link   // the inode, and its name then; no name for a container's top
	From     Link   // for a rename
	Type     uint32 // of the inode
	Origin   ident.Node
	Time     time.Time // by the origin's clock, to the second
}

// code stores an action as its difference from the one before, which as a rule is
// by the same node, in the same second and directory.
func (a *Action) code(c *codec.Codec, before Action) {
	codec.Uint(c, &a.Verb)
	c.Require(Created <= a.Verb && a.Verb <= Forked)
	const typeShift = 12
	fileType, seconds := a.Type>>typeShift, uint64(a.Time.Unix())
	codec.Uint(c, &fileType)
	codeDifference(c, &a.Position.Stamp.Epoch, before.Position.Stamp.Epoch)
	codeDifference(c, &a.Position.Stamp.Count, before.Position.Stamp.Count)
	codeDifference(c, &a.Origin, before.Origin)
	codeDifference(c, &seconds, uint64(before.Time.Unix()))
	codeDifference(c, &a.At.Ino, before.At.Ino)
	codeDifference(c, &a.At.Dir, before.At.Dir)
	same := a.At.Name == before.At.Name
	if c.Bool(&same); same {
		a.At.Name = before.At.Name
	} else {
		c.String(&a.At.Name)
	}
	if a.Verb == Renamed {
		a.From.Ino = a.At.Ino
		codeDifference(c, &a.From.Dir, a.At.Dir)
		c.String(&a.From.Name)
	}
	a.Type, a.Time = fileType<<typeShift, time.Unix(int64(seconds), 0)
}

func codeDifference[T ~uint64](c *codec.Codec, v *T, base T) {
	difference := int64(*v - base)
	c.Int(&difference)
	*v = base + T(difference)
}

// The few functions that change names and content tell of it here, so no op and no
// fork rule can leave the history out.

func (t *txn) tell(a Action) {
	if t.index != 0 {
		t.actions = append(t.actions, a)
	}
}

// tellOf is for an inode that changes where it is. Nobody sees one without a name.
func (t *txn) tellOf(verb Verb, n *Inode) {
	if n.Links > 0 {
		t.tell(Action{Verb: verb, At: linkOf(n.Ino, n.Parent, n.name), Type: n.Mode & TypeMask})
	}
}

// tellNamed makes one rename of a name that an inode lost and one that it gains.
func (t *txn) tellNamed(n *Inode, at Link) {
	a := Action{Verb: Created, At: at, Type: n.Mode & TypeMask}
	if i := slices.IndexFunc(t.actions, func(a Action) bool { return a.Verb == Removed && a.At.Ino == n.Ino }); i >= 0 {
		a.Verb, a.From = Renamed, t.actions[i].At
		t.actions = slices.Delete(t.actions, i, i+1)
	} else if n.Links > 0 {
		a.Verb = Linked
	}
	t.tell(a)
}

// told returns the op's actions, without the removals that its renames imply.
func (t *txn) told() []Action {
	for i := len(t.actions) - 1; i >= 0; i-- {
		a := &t.actions[i]
		a.Position.Stamp, a.Origin, a.Time = t.stamp, t.id.Origin, t.now
		if a.Verb == Removed && slices.ContainsFunc(t.actions[i:], func(b Action) bool {
			return b.Verb == Renamed && b.At.Dir == a.At.Dir && b.At.Name == a.At.Name
		}) {
			t.actions = slices.Delete(t.actions, i, i+1)
		}
	}
	return t.actions
}
