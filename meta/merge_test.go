package meta

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// diverge has A and B run scripts on a common start, and commits A's first.
func diverge(t failer, start, first, second string) *container {
	c := newContainer(t)
	founder := c.leave(1).run(start)
	founder.send(len(founder.ops))
	for _, a := range []*away{c.leave(1).run(first), c.leave(2).run(second)} {
		a.send(len(a.ops))
	}
	c.check()
	return c
}

func TestForkRules(t *testing.T) {
	for _, test := range []struct{ rule, start, first, second, want string }{
		{"two edits", "put f 1", "edit f 2", "edit f 3", "f=2 f@B=3!"},
		{"a rewrite", "put f 1", "edit f 2", "put f 3", "f=2 f@B=3!"},
		{"later ops follow", "put f 1; tag f x; tag f y", "edit f 2", "edit f 3; put f 4; chmod f 7; tag f z; untag f x", "f=2,x,y f@B=4,7,y,z!"},
		{"a removal follows", "put f 1", "edit f 2", "edit f 3; rm f", "f=2"},
		{"a rename follows", "put f 1", "edit f 2", "edit f 3; mv f g; edit g 4", "f=2 g=4"},
		{"a link follows", "put f 1", "edit f 2", "edit f 3; ln f g", "f=2 f@B=3! g=3"},
		{"a copy outlives one of two names", "put f 1; ln f g", "edit f 2", "edit f 3; rm f", "f=2 f@B=3! g=2"},
		{"so does a file", "put f 1; ln f g", "rm g", "edit f 3; rm f", "f=3"},
		{"neither outlives both", "put f 1; ln f g", "edit f 2", "edit f 3; rm f; rm g", "f=2 g=2"},
		{"another name does not follow", "put f 1; ln f g", "edit f 2", "edit f 3; rm g", "f=2 f@B=3! g=2"},
		{"saves over an edit", "put f 1", "edit f 2", "save f 3; save f 4; edit f 5; save f 6", "f=2 f@B=6!"},
		{"saves over a save", "put f 1", "save f 2", "save f 3; save f 4", "f=2 f@B=4!"},
		{"an edit, then saves", "put f 1", "edit f 2", "edit f 3; save f 4", "f=2 f@B=4!"},
		{"an edit under a save", "put f 1", "save f 2", "edit f 3; edit f 4", "f=2 f@B=4!"},
		{"saves by backup", "put f 1", "edit f 2", "mv f b; put f 3; rm b; mv f b; put f 4; rm b", "f=2 f@B=4!"},
		{"an edit under a save by backup", "put f 1", "mv f b; put f 2; rm b", "edit f 3", "f=2 f@B=3!"},
		{"a save by backup over a deleted edit", "put f 1", "edit f 2; save f 3", "mv f b; put f 4; rm b", "f=3 f@B=4!"},
		{"a save by a link", "put f 1", "edit f 2", "ln f b; save f 3; rm b", "f=2 f@B=3!"},
		{"a save by swapping", "put f 1", "edit f 2", "put t 3; swap t f; rm t", "f=2 f@B=3!"},
		{"a save by removal", "put f 1", "edit f 2", "rm f; put f 3", "f=2 f@B=3!"},

		{"the same edit", "put f 1", "edit f 2", "edit f 2", "f=2"},
		{"the same edit, and more", "put f 1", "edit f 2", "edit f 2; edit f 3", "f=3"},
		{"edits that end alike", "put f 1", "edit f 2", "edit f 3; edit f 2", "f=2"},
		{"and go on", "put f 1", "edit f 2", "edit f 3; edit f 2; edit f 4", "f=4"},
		{"the same save", "put f 1", "save f 2", "save f 2", "f=2"},
		{"an edit that was taken back", "put f 1", "edit f 2; edit f 1", "edit f 3", "f=3"},

		{"two creates", "", "put f 1", "put f 2; edit f 3", "f=1 f@B=3!"},
		{"two creates alike", "", "put f 1", "put f 1", "f=1"},
		{"an edit follows one that is alike", "", "put f 1", "put f 1; chmod f 7; edit f 2; save f 3", "f=3"},
		{"a removal does not", "", "put f 1", "put f 1; rm f", "f=1"},
		{"nor does a rename", "", "put f 1", "put f 1; mv f g", "f=1 g=1"},
		{"a merged directory moves alone", "", "mkdir d; put d/f 1; put d/g 2", "mkdir d; put d/f 3; put d/g 2; put d/h 4; mv d e", "d/ d/f=1 d/g=2 e/ e/f=3 e/g=2 e/h=4"},
		{"a create over an empty file", "", "touch f", "put f 2", "f=0 f@B=2!"},
		{"two mkdirs", "", "mkdir d; mkdir d/e; put d/e/f 1", "mkdir d; mkdir d/e; put d/e/g 2; chmod d 7", "d/,7 d/e/ d/e/f=1 d/e/g=2"},
		{"a directory and a file", "", "put d 1", "mkdir d; put d/f 2", "d=1 d@B/! d@B/f=2"},

		{"a removal after an edit", "mkdir d; put d/f 1", "edit d/f 2", "rm d/f; rm d", "d/ d/f=2"},
		{"an edit after a removal", "mkdir d; mkdir d/e; put d/e/f 1; put d/g 5", "rm d/e/f; rm d/e; rm d/g; rm d", "edit d/e/f 2", "d/ d/e/ d/e/f=2"},
		{"into a directory made anew", "mkdir d; put d/f 1", "rm d/f; rm d; mkdir d", "edit d/f 2; save d/f 3; put d/g 4", "d/ d/f=3 d/g=4"},
		{"a create after a removal", "mkdir d", "rm d", "put d/f 1", "d/ d/f=1"},
		{"a rmdir after a create", "mkdir d", "put d/f 1", "rm d", "d/ d/f=1"},
		{"two removals", "put f 1", "rm f", "rm f", ""},
		{"a removal of a new file's name", "put f 1", "save f 2", "rm f", "f=2"},
		{"attributes revive nothing", "put f 1", "rm f", "chmod f 7; tag f x", ""},
		{"the same xattrs", "put f 1; tag f x", "tag f y; untag f x", "tag f y; untag f x", "f=1,y"},

		{"an edit after a rename", "put f 1", "mv f g", "edit f 2", "g=2"},
		{"a rename after an edit", "put f 1", "edit f 2", "mv f g", "g=2"},
		{"two renames", "put f 1", "mv f g", "mv f h", "g=1"},
		{"a removal after a rename", "put f 1", "mv f g", "rm f", "g=1"},
		{"a rename after a removal", "put f 1", "rm f", "mv f g", "g=1"},
		{"two renames to one name", "put f 1; put g 2", "mv f h", "mv g h", "h=1 h@B=2!"},
		{"a cycle", "mkdir a; mkdir b", "mv a b/a", "mv b a/b; put a/b/f 1", "b/! b/a/ b/f=1"},
	} {
		t.Run(test.rule, func(t *testing.T) {
			if got := diverge(t, test.start, test.first, test.second).String(); got != test.want {
				t.Errorf("got %q, want %q", got, test.want)
			}
			c, a, b := apart(t, test.start)
			a.do(test.first).drain()
			if b.do(test.second).drain(); c.String() != test.want {
				t.Errorf("eventual ops made %q, want %q", c.Tree, test.want)
			}
		})
	}
}

func TestALateWriteToALockedFileForks(t *testing.T) {
	c := diverge(t, "put f 1", "", "")
	b := c.leave(2).run("edit f 2")
	c.commit(Command{Origin: 1, Beat: Beat{Nonce: 1}}.Encode())
	lock := c.op(1, &SetLock{Ino: must(c.Resolve("f")).Ino, Lock: Lock{Right: ReadRight, End: LockEnd}})
	lock.Term = must(c.Sessions())[1].Term
	c.commit(Command{Origin: 1, Ops: []Op{lock}}.Encode())
	if b.send(1); c.String() != "f=1 f@B=2!" {
		t.Errorf("got %q", c.Tree)
	}
}

func TestACopyIsAnnouncedWithAParentToDiffAgainst(t *testing.T) {
	c := diverge(t, "put f 1", "edit f 2", "edit f 3")
	events := slices.DeleteFunc(must(c.Events(Cursor{}, 100)), func(e Event) bool { return e.Version == OpID{} })
	last := events[len(events)-1]
	version := must(c.Version(last.Ino, last.Version))
	if parent := must(c.Version(last.Ino, version.Parent)); version.Recipe.Size() != 3 || parent.Recipe.Size() != 1 {
		t.Errorf("version %+v has the parent %+v", version, parent)
	}
	if got := must(c.Outcomes(2, 0))[last.Version.Seq]; got.Copy != last.Ino || last.Ino == must(c.Resolve("f")).Ino {
		t.Errorf("the outcome is %+v, and the event %+v", got, last)
	}
}

func TestANodeThatHasSeenItsForkWorksOnTheWinner(t *testing.T) {
	c := diverge(t, "put f 1", "edit f 2", "edit f 3")
	if c.leave(2).run("edit f 4").send(1); c.String() != "f=4 f@B=3!" {
		t.Errorf("got %q", c.Tree)
	}
}

func TestANodeThatHasSeenItsBackupKeepsTheName(t *testing.T) {
	c := diverge(t, "put f 1", "edit f 2", "mv f old")
	c.leave(2).run("put f 3").send(2)
	shows(t, c.Tree, "f=3 old=2")
}

func TestALateWriteLeavesAFileAllItsNames(t *testing.T) {
	c := diverge(t, "put f 1", "put g 2", "ln f g")
	c.leave(2).run("rm g; ln f g; edit f 3").send(3)
	shows(t, c.Tree, "f=3 g=3 g@B=3!")
}

func TestConflictsClose(t *testing.T) {
	for want, closing := range map[string]func(at Link) Change{
		"f=2":       func(at Link) Change { return &Remove{Dir: Root, Name: at.Name} },
		"f=3":       func(at Link) Change { return &Rename{FromDir: Root, FromName: at.Name, ToDir: Root, ToName: "f"} },
		"f=2 f@B=3": func(at Link) Change { return &Dismiss{At: at} },
	} {
		c := diverge(t, "put f 1", "edit f 2", "edit f 3")
		c.want(nil, 1, closing(must(c.Conflicts(1, func(Conflict) bool { return true }))[0].At))
		if c.String() != want || c.dump(conflicts) != "" {
			t.Errorf("got %q, want %q", c.Tree, want)
		}
	}
}

func TestACopyThatAUserMakesAlikeStays(t *testing.T) {
	c := diverge(t, "", "put f 1", "put f 2")
	k := must(c.Conflicts(1, func(Conflict) bool { return true }))[0]
	c.want(nil, 2, &Write{Ino: k.At.Ino, Recipe: hole(1), Replaces: true})
	if c.String() != "f=1 f@B=1!" {
		t.Errorf("got %q", c.Tree)
	}
}

// wander makes random changes. Every content is new, and stays in wanted until a
// node that has seen it replaces it or removes a name of it.
func (a *away) wander(t *rapid.T, wanted map[int64]bool) {
	verbs := strings.Fields("mkdir mkdir touch put put edit edit save rm rm mv mv swap ln tag")
	for range rapid.IntRange(0, 25).Draw(t, "ops") {
		before, paths := a.files(), []string{"a", "b"}
		for name, n := range before {
			if paths = append(paths, name); n.IsDir() {
				paths = append(paths, name+"/a", name+"/b")
			}
		}
		slices.Sort(paths)
		verb, name, arg := rapid.SampledFrom(verbs).Draw(t, "verb"), rapid.SampledFrom(paths).Draw(t, "path"), fmt.Sprint(len(wanted)+1)
		if verb == "mv" || verb == "swap" || verb == "ln" {
			arg = rapid.SampledFrom(paths).Draw(t, "to")
		}
		_ = a.command(verb, name, arg) // what is refused was not acknowledged
		after := a.files()
		for _, n := range before {
			if now := must(a.record(n.Ino)); n.Size > 0 && (now.Size != n.Size || now.Links < n.Links) {
				wanted[n.Size] = false
			}
		}
		for _, n := range after {
			if _, known := wanted[n.Size]; !known && n.Size > 0 {
				wanted[n.Size] = true
			}
		}
	}
}

func TestPartitionsLoseNothing(t *testing.T) {
	bubble.Serial(t)
	rapid.Check(t, func(t *rapid.T) {
		c, wanted := newContainer(t), map[int64]bool{}
		for range 4 {
			var nodes []*away
			for node := range rapid.IntRange(1, 3).Draw(t, "nodes") {
				nodes = append(nodes, c.leave(ident.Node(node+1)))
				nodes[node].wander(t, wanted)
			}
			for left := slices.Clone(nodes); len(left) > 0; {
				a := left[rapid.IntRange(0, len(left)-1).Draw(t, "next")]
				a.send(min(len(a.ops), rapid.IntRange(1, 30).Draw(t, "batch")))
				left = slices.DeleteFunc(left, func(a *away) bool { return len(a.ops) == 0 })
			}
			c.check()
			if got, want := c.String(), nodes[0].String(); len(nodes) == 1 && got != want {
				t.Fatalf("ops that met nothing made %q, and not %q", got, want)
			}
			present := map[int64]bool{}
			for _, n := range c.files() {
				present[n.Size] = true
			}
			for content, want := range wanted {
				if want && !present[content] {
					t.Fatalf("content %d is missing from %q", content, c.Tree)
				}
			}
		}
		if other := c.replayed(); other.dump(inodes, entries, versions, conflicts) != c.dump(inodes, entries, versions, conflicts) {
			t.Fatalf("another replica has %q, and not %q", other.Tree, c.Tree)
		}
	})
}

// replayed returns another replica of the same log.
func (c *container) replayed() *container {
	other := newContainer(c.t)
	for _, command := range c.log[1:] {
		other.commit(command)
	}
	return other
}
