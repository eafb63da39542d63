package hc

import (
	"slices"
	"strings"
	"testing"
)

func TestKeepersStayInTheirPlaces(t *testing.T) {
	nodes := roster{{site: "a", health: steady}, {site: "b", health: down}, {site: "c", health: steady}, {site: "d", health: steady}, {site: "d", health: steady}}
	coded := Durability{Data: 2, Parity: 1}
	for name, test := range map[string]struct {
		d                   Durability
		present, home, want string
	}{
		"home, then the most nodes up": {coded, "", "c", "c d a"},
		"no change":                    {coded, "b a c", "d", "b a c"},
		"a site is gone":               {coded, "b x c", "", "b d c"},
		"wider":                        {Durability{Data: 3, Parity: 1}, "c b a", "", "c b a d"},
		"narrower":                     {Durability{Copies: 2}, "x b a", "d", "a b"},
		"named":                        {Durability{Copies: 2, At: "a,b"}, "d a", "d", "b a"},
		"none":                         {Durability{}, "a b", "a", ""},
	} {
		got, err := nodes.keepers(test.d, strings.Fields(test.present), test.home)
		if err != nil || !slices.Equal(got, strings.Fields(test.want)) {
			t.Errorf("%s: got %q and error %v, want %q", name, got, err, test.want)
		}
	}
}
