package volume

import (
	"testing"

	"github.com/fluidfs/fluidfs/internal/bypath"
)

// An edge accepts some writes and goes offline before its client has heard so.
func TestAnAcceptedWriteYieldsToItsRepeat(t *testing.T) {
	for name, c := range map[string]struct {
		atCore, atEdge []bypath.Write // afterwards
		want           []string
	}{
		"alike":            {want: []string{"log=ab", "new=1", "old=1"}},
		"written since":    {atCore: []bypath.Write{add("/log", "c"), put("/new", "2"), put("/old", "0")}, want: []string{"log=abc", "new=2", "old=0"}},
		"deleted since":    {atCore: []bypath.Write{remove("/log"), remove("/new"), remove("/old")}},
		"built on":         {atEdge: []bypath.Write{add("/log", "c"), add("/new", "2"), remove("/old")}, want: []string{"log=abc", "new=12"}},
		"deleted and kept": {[]bypath.Write{remove("/log"), remove("/new")}, []bypath.Write{add("/log", "c"), add("/new", "2")}, []string{"log=abc", "new=12", "old=1"}},
	} {
		t.Run(name, func(t *testing.T) {
			repeatApart(t, c.atCore, c.atEdge, func(core, edge *node) {
				core.wantTree(c.want...)
				edge.wantTree(c.want...)
			})
		})
	}
}

func TestWhatIsBuiltOnARepeatIsNeverLost(t *testing.T) {
	for path, content := range map[string]string{"/log": "ab", "/new": "1"} {
		repeatApart(t, []bypath.Write{add(path, "core")}, []bypath.Write{add(path, "edge")}, func(core, _ *node) {
			core.wantAt(path, content+"core")
			core.wantCopy(content + "edge")
		})
	}
}

func repeatApart(t *testing.T, atCore, atEdge []bypath.Write, check func(core, edge *node)) {
	withEdge(t, func(_ *world, core, edge *node) {
		core.writes(put("/log", "a"), put("/old", "0"))
		edge.leave()
		for n, later := range map[*node][]bypath.Write{core: atCore, edge: atEdge} {
			n.writes(named(1, add("/log", "b")), named(2, put("/new", "1")), named(3, put("/old", "1")))
			n.writes(later...)
		}
		edge.comeHome()
		check(core, edge)
	})
}
