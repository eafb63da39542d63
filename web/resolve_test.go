package web

import (
	"net/http"
	"testing"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/control"
)

func TestAChoiceHoldsOnlyForTheVersionsThatWereShown(t *testing.T) {
	simulate(t, func(c *console) {
		look := func(path control.Path) sighting {
			return sighting{at{path}, ask[glimpse](c, "preview", at{path}).Entry.Version}
		}
		choose := func(status int, text string, seen ...sighting) {
			c.t.Helper()
			before := c.node.resolved
			c.want(c.post("resolve", encode(c.t, resolution{at{"/copy"}, control.KeepCopy, seen})), status, text)
			if acted := c.node.resolved > before; acted != (status == http.StatusOK) {
				c.t.Errorf("with status %d, that the node was asked is %t", status, acted)
			}
		}
		c.plant("/f", "one")
		c.plant("/copy", "two")
		original, duplicate, gone := look("/f"), look("/copy"), sighting{at: at{"/f"}}
		choose(http.StatusOK, "result", original, duplicate)

		c.plant("/f", "new")
		choose(http.StatusConflict, "has changed", original, duplicate)
		choose(http.StatusConflict, "has changed", gone, duplicate)
		original = look("/f")
		choose(http.StatusOK, "result", original, duplicate)

		_, err := c.tree.Write(c.t.Context(), bypath.Write{Verb: bypath.Delete, Path: "/f"})
		must(c.t, err)
		choose(http.StatusConflict, "has changed", original, duplicate)
		choose(http.StatusOK, "result", gone, duplicate)
		choose(http.StatusBadRequest, "not a path", sighting{at: at{"/../f"}})
	})
}
