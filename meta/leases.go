package meta

import (
	"errors"
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// leases is the sessions while a command is applied. It keeps one invariant: at
// no directory, nor at one yet to be made, do two nodes hold rights that exclude
// each other.
type leases struct {
	tree      Tree
	all       Sessions
	changed   map[ident.Node]bool
	paths     map[Ino]Ancestry
	contested []Ino // where something was recalled
	swept     bool  // a fence has had a whole subtree recalled
}

func loadLeases(tree Tree) (*leases, error) {
	all, err := tree.Sessions()
	return &leases{tree: tree, all: all, changed: map[ident.Node]bool{}, paths: map[Ino]Ancestry{}}, err
}

func (l *leases) change(node ident.Node, change func(*Session)) {
	if l.changed == nil { // the op is only being tried
		return
	}
	s := l.all[node]
	change(&s)
	l.all[node], l.changed[node] = s, true
}

func (l *leases) save(store kv.Writer) {
	if len(l.changed) == 0 {
		return
	}
	nodes := slices.Sorted(maps.Keys(l.all))
	store.Put(sessions.key(), codec.Encode(func(c *codec.Codec) { codeNodes(c, &nodes) }))
	for _, node := range nodes {
		if s := l.all[node]; l.changed[node] {
			store.Put(sessions.key(uint64(node)), codec.Encode(s.code))
		}
	}
}

func (l *leases) ancestry(dir Ino) (path Ancestry, err error) {
	if path = l.paths[dir]; path == nil {
		path, err = l.tree.Ancestry(dir)
		l.paths[dir] = path
	}
	return path, err
}

// rivalled reports whether any node but one holds anything.
func (l *leases) rivalled(node ident.Node) bool {
	for other, s := range l.all {
		if other != node && len(s.Held()) > 0 {
			return true
		}
	}
	return false
}

// admit reports whether a node may do what a trial did. If not, it recalls
// the leases that are in the way.
func (l *leases) admit(node ident.Node, trial Trial, eventual bool) (free bool, err error) {
	held, err := l.held(node, trial)
	if err != nil || len(held) == 0 {
		return true, err
	}
	if eventual {
		return false, l.fenceOff(node, held)
	}
	for _, path := range held {
		l.recall(node, path, Grant{trial.needs(path[0]).leaves(), WriteRight})
	}
	return false, nil
}

// needs returns the right that the op needs at one of its directories.
func (t Trial) needs(dir Ino) Right {
	if slices.Contains(t.Dirs, dir) {
		return WriteRight
	}
	return ReadRight
}

// held returns the directories at which a lease of any node but one is in a trial's way.
func (l *leases) held(node ident.Node, trial Trial) (held []Ancestry, _ error) {
	if !l.rivalled(node) {
		return nil, nil
	}
	for _, dir := range trial.all() {
		path, err := l.ancestry(dir)
		if errors.Is(err, ErrNotFound) {
			continue // the op is making it
		} else if err != nil {
			return nil, err
		}
		if trial.needs(dir).Excludes(l.all.Rival(node, path, Session.Held).Self) {
			held = append(held, path)
		}
	}
	return held, nil
}

func (t Trial) all() []Ino {
	all := slices.Clip(t.Dirs)
	for _, dir := range t.Passed {
		if !slices.Contains(t.Dirs, dir) {
			all = append(all, dir)
		}
	}
	return all
}

// Recalling reports whether leases are in the way of a strong node's Request, and have
// all been recalled, so that there is nothing to do but wait.
func (t Tree) Recalling(all Sessions, trial Trial) (bool, error) {
	l := leases{tree: t, all: all, paths: map[Ino]Ancestry{}}
	held, err := l.held(nobody, trial)
	return len(held) > 0 && !slices.ContainsFunc(held, func(p Ancestry) bool {
		return trial.needs(p[0]).Excludes(all.Rival(nobody, p, Session.Usable).Self)
	}), err
}

// recall asks all nodes but one to hold no more than a limit at a directory.
// The Grants that they have further down stay: those mark where they work.
func (l *leases) recall(node ident.Node, path Ancestry, limit Grant) {
	recalled := false
	for other, s := range l.all {
		if g := s.Usable().At(path); other != node && g.atMost(limit) != g {
			l.change(other, func(s *Session) { s.recall(func(r Rights) { r.set(path, g.atMost(limit)) }) })
			recalled = true
		}
	}
	if recalled {
		l.contested = append(l.contested, path[0])
	}
}

func (l *leases) claim(node ident.Node, c Claim) error {
	path, err := l.ancestry(c.Dir)
	if _, refused := errors.AsType[Refusal](err); refused {
		return nil // the op that makes it is still on its way
	} else if err != nil {
		return err
	}
	limit := Grant{c.Right.leaves(), WriteRight}
	if c.Take && !c.Narrow {
		limit = both(c.Right.leaves())
	}
	l.recall(node, path, limit)
	switch {
	case !c.Take:
	case l.all[node].Recall() != 0: // a grant could undo the recall, and starve whoever made it
	case c.Narrow:
		l.grantAlone(node, path, c.Right)
	default:
		return l.grant(node, path, c.Right)
	}
	return nil
}

// taken returns the most that other nodes, or the fence, have at a directory.
func (l *leases) taken(node ident.Node, path Ancestry) Grant {
	return l.all.Rival(node, path, Session.Held).atLeast(l.all[nobody].fence.rights.At(path))
}

// grantAlone gives a node as much of a right as is free at one directory.
func (l *leases) grantAlone(node ident.Node, path Ancestry, right Right) {
	rights := Rights{}
	maps.Copy(rights, l.all[node].Held())
	rights.set(path, rights.At(path).atLeast(Grant{Self: min(right, l.taken(node, path).Self.leaves())}))
	l.hold(node, rights)
}

// hold replaces the leases of a node that has no recall to answer.
func (l *leases) hold(node ident.Node, rights Rights) {
	l.change(node, func(s *Session) {
		if s.stages = []stage{{s.recalls, rights}}; len(rights) > maxGrants {
			s.recall(func(r Rights) { clear(r) })
		}
	})
}

// grant gives a node a right on as much as is free around a directory.
func (l *leases) grant(node ident.Node, path Ancestry, right Right) error {
	// Everybody's rights are uniform between the places where somebody has a
	// Grant, so those are the only ones to look at.
	places := map[Ino]Ancestry{path[0]: path}
	all := []Rights{l.all[nobody].fence.rights}
	for _, s := range l.all {
		all = append(all, s.Held())
	}
	for _, rights := range all {
		for dir := range rights {
			var err error
			if places[dir], err = l.ancestry(dir); err != nil {
				return err
			}
		}
	}
	free := func(p Ancestry) Grant {
		rival := l.taken(node, p)
		return both(right).atMost(Grant{rival.Self.leaves(), rival.Below.leaves()})
	}
	old := l.all[node].Held()

	// Go up while all that lies under the parent is free, and none of it has been
	// recalled from this node before.
	contended := map[Ino]bool{}
	for dir, p := range places {
		if g, has := old[dir]; free(p) != both(right) || has && g.Self == NoRight {
			for _, above := range p {
				contended[above] = true
			}
		}
	}
	top := path
	for len(top) > 1 && !contended[top[1]] && free(top[1:]) == both(right) {
		top = top[1:]
	}
	places[top[0]] = top

	rights := Rights{}
	for dir, p := range places {
		if rights[dir] = old.At(p); slices.Contains(p, top[0]) {
			rights[dir] = rights[dir].atLeast(free(p))
		}
	}
	for dir, p := range places {
		if _, marked := old[dir]; !marked && (dir != path[0] || rights[dir] == Grant{}) {
			rights.set(p, rights[dir])
		}
	}
	l.hold(node, rights)
	return nil
}

// moved keeps a move from changing who holds what. Leases go by ancestry, so each
// node whose rights differ at the two ends gets a Grant on the moved directory.
//
// A move that was made under a lease is the exception. Its node has gone on with
// the directory in its new place, and any recall that has come between was meant
// for the old one.
func (l *leases) moved(node ident.Node, ahead bool, m Move) error {
	clear(l.paths)
	if ahead {
		if covered, err := l.all[node].Held().CoverMove(m, l.ancestry); covered || err != nil {
			return err
		}
	}
	from, err := l.ancestry(m.From)
	if err != nil {
		return err
	}
	to, err := l.ancestry(m.To)
	if err != nil {
		return err
	}
	for holder, s := range l.all {
		for _, st := range s.stages {
			if _, has := st.rights[m.Dir]; !has && st.rights.below(from) != st.rights.below(to) {
				st.rights[m.Dir], l.changed[holder] = both(st.rights.below(from)), true
			}
		}
	}
	return nil
}
