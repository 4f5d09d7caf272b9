//! A node's state in any of its spellings: `IDLE+DRAIN`, `drained`, `drng` or `idle*`.

/// States in which a job starts, now or once the node is free or has woken up.
const OPEN: &str = "idle mix mixed alloc allocated comp completing plnd planned cloud pow_dn \
                    pow_up power_down powered_down powering_down power_up powering_up";
/// States and flags that keep jobs away, besides those that start with `reboot`.
const CLOSED: &str = "down drain drained draining drng err error fail failg failing futr future \
                      inval invalid invalid_reg maint maintenance no_respond not_responding npc \
                      perfctrs res reserved resv boot unk unknown";
/// Those of the above that a reservation causes.
const RESERVED: &str = "maint maintenance res reserved resv";
/// Unresponsive, in maintenance, about to reboot, and rebooting.
const CLOSED_MARKS: [char; 4] = ['*', '$', '@', '^'];
/// Off, powering up, about to power down, powering down, and planned.
const OPEN_MARKS: [char; 5] = ['~', '#', '!', '%', '-'];

/// Later releases add flags, so an unknown one is passed over. A state that is all unknown is not.
pub fn takes_jobs(state: &str) -> bool {
    let closes = |word: String| is_among(CLOSED, &word) || word.starts_with("reboot");
    !state.contains(CLOSED_MARKS)
        && !words(state).any(closes)
        && words(state).any(|word| is_among(OPEN, &word))
}

/// Whether a job would start if it named the node's reservation.
pub fn is_reserved(state: &str) -> bool {
    let is_reservation = |word: &String| is_among(RESERVED, word);
    let others: Vec<_> = words(state).filter(|word| !is_reservation(word)).collect();
    (state.contains('$') || words(state).any(|word| is_reservation(&word)))
        && !state.contains(['*', '@', '^'])
        && (others.is_empty() || takes_jobs(&others.join("+")))
}

pub fn is_known(state: &str) -> bool {
    words(state).any(|word| is_among(OPEN, &word) || is_among(CLOSED, &word) || word == "reboot")
}

pub fn has_jobs(state: &str) -> bool {
    words(state).any(|word| word.starts_with("mix") || word.starts_with("alloc"))
}

fn words(state: &str) -> impl Iterator<Item = String> {
    let is_mark = |c| CLOSED_MARKS.contains(&c) || OPEN_MARKS.contains(&c);
    state.split('+').map(move |word| word.trim_end_matches(is_mark).to_ascii_lowercase())
}

fn is_among(known: &str, word: &str) -> bool {
    known.split(' ').any(|known| known == word)
}
