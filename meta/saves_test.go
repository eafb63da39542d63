package meta

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// saves are the ways in which programs give the file f a content, N. Each node has
// temporary names of its own, and T is one.
var saves = []string{
	"edit f N",
	"put f N",
	"save f N",
	"rm f; put f N",
	"mv f T; put f N; rm T",
	"mv f b; put f N; rm b",
	"put T N; swap T f; rm T",
	"put T N; rm f; mv T f",
	"ln f T; save f N; rm T",
}

// However nodes that are apart save one file, each one's last content is left, once. So
// is no other, unless the ops of one save are parted by those of another.
func TestSavesLeaveOneFileForEachNode(t *testing.T) {
	bubble.Serial(t)
	for seed := *firstSeed; seed < *firstSeed+4**seeds; seed++ {
		r, parted := rand.New(rand.NewPCG(seed, 0)), seed%2 == 0
		c, _, _ := apart(t, "put f 1")
		var story []string
		var last []int64
		var turns []func() // each commits the next of a node's saves, or of its ops
		for node := range ident.Node(2 + r.IntN(2)) {
			e, late := c.edge(node+2), c.leave(node+5)
			mount, commit := &e.away, func(ops int) { e.deliver(e.node, ops) }
			if r.IntN(4) == 0 {
				mount, commit = late, late.send
			}
			var batches []int
			content := int64(10 * mount.node)
			for range 1 + r.IntN(3) {
				content++
				script := strings.NewReplacer("N", fmt.Sprint(content), "T", fmt.Sprint("t", node)).Replace(pick(r, saves))
				story = append(story, fmt.Sprintf("%c: %s", 'A'+mount.node-1, script))
				before := len(e.pool) + len(late.ops)
				mount.run(script)
				batches = append(batches, len(e.pool)+len(late.ops)-before)
			}
			if last = append(last, content); parted {
				batches = slices.Repeat([]int{1}, len(e.pool)+len(late.ops))
			}
			turns = append(turns, slices.Repeat([]func(){func() {
				commit(batches[0])
				story, batches = append(story, fmt.Sprintf("%c commits: %v", 'A'+mount.node-1, c.Tree)), batches[1:]
			}}, len(batches))...)
		}
		r.Shuffle(len(turns), func(i, j int) { turns[i], turns[j] = turns[j], turns[i] })
		for _, turn := range turns {
			turn()
		}
		c.check()
		contents := c.contents()
		if slices.ContainsFunc(last, func(content int64) bool { return len(contents[content]) != 1 }) || !parted && len(c.files()) != len(last) {
			t.Fatalf("-first-seed %d:\n%s", seed, strings.Join(story, "\n"))
		}
	}
}
