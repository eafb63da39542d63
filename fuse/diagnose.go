package fuse

// Check says why this user could not mount, and what would help. It mounts nothing.
func Check() error { return checkFUSE(false) }

// Detach takes any FluidFS mount away from a directory, whose path leads through
// no link. It never looks into the mount, so the daemon may be alive, dying or dead.
func Detach(dir string) error {
	for {
		kind, _, err := mountedAt(dir)
		if err != nil || kind != "fuse."+fsName {
			return err
		}
		if err := detach(dir); err != nil {
			return err
		}
	}
}
