package fuse

import (
	"slices"
	"testing"
)

func TestTheMountTableIsUnescaped(t *testing.T) {
	got := parseMountTable(`22 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw
90 22 0:51 / /mnt/a\040-\040b rw - fuse.fluidfs /srv/\134040\0431 rw,user_id=0
91 22 0:52 / /run rw - tmpfs  rw
`)
	want := []tableEntry{{"8:1", "/", "ext4", "/dev/sda1"}, {"0:51", "/mnt/a - b", "fuse.fluidfs", `/srv/\040#1`}, {"0:52", "/run", "tmpfs", ""}}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
