//! Random WGSL whose result is exact on any device: its floats are small whole numbers, and its loops end.

use fastrand::Rng;

struct Writer<'a> {
    random: &'a mut Rng,
    /// Of the loops around.
    counters: Vec<String>,
    /// The name of a function that may be called.
    callee: Option<String>,
    names: u32,
}

impl Writer<'_> {
    fn pick(&mut self, choices: &[&str]) -> String {
        choices[self.random.usize(..choices.len())].to_owned()
    }

    fn place(&mut self) -> String {
        match self.random.u8(..8) {
            0 => format!("list[{} % 5u]", self.word(1)),
            1 => format!("x[{} % 4u]", self.word(0)),
            _ => self.pick(&["x.x", "x.y", "x.z", "x.w", "y", "y", "list[2]", "shared_word", "(*outer)"]),
        }
    }

    fn word(&mut self, depth: u32) -> String {
        if depth == 0 {
            return match self.random.usize(..6 + self.counters.len()) {
                // Through a variable, or naga would refuse an overflow or a division by zero.
                0 => format!("(zero + {}u)", self.random.u32(..9)),
                1 => "arrayLength(&words)".into(),
                2..6 => {
                    self.pick(&["x.x", "x.y", "x.z", "x.w", "y", "n.x", "n.y", "list[2]", "shared_word", "(*outer)"])
                }
                counter => self.counters[counter - 6].clone(),
            };
        }
        let (a, b) = (self.word(depth - 1), self.word(depth - 1));
        match self.random.u8(..9) {
            0 => format!("select({a}, {b}, {})", self.truth(depth - 1)),
            1 => format!("{}({a}, {b})", self.pick(&["min", "max"])),
            2 => format!("({a} {} ({b} % 32u))", self.pick(&["<<", ">>"])),
            3 => format!("u32(abs(f32({a} % 99u) * f32({b} % 50u) {} f32(y % 999u)))", self.pick(&["+", "-"])),
            4 => format!("u32({}(i32({a}), i32({b})))", self.pick(&["min", "max"])),
            5 => format!("(list[{a} % 5u] + words[{b} % 256u].x)"),
            _ => format!("({a} {} {b})", self.pick(&["+", "-", "*", "/", "%", "^", "^", "&", "|"])),
        }
    }

    fn truth(&mut self, depth: u32) -> String {
        match self.random.u8(..4) {
            0 if depth > 0 => {
                format!("({} {} !{})", self.truth(depth - 1), self.pick(&["&&", "||"]), self.truth(depth - 1))
            }
            1 => format!("({} % {}u == 0u)", self.word(depth), self.random.u8(2..5)),
            _ => format!("({} {} {})", self.word(depth), self.pick(&["<", ">=", "!="]), self.word(depth)),
        }
    }

    fn block(&mut self, depth: u32) -> String {
        (0..self.random.u8(1..4)).map(|_| self.statement(depth)).collect()
    }

    fn repeat(&mut self, depth: u32) -> String {
        self.names += 1;
        let counter = format!("k{}", self.names);
        let end = match self.random.u8(..4) {
            0 => format!("{}u", self.random.u8(1..4)),
            1 if self.counters.is_empty() => "40u".into(),
            _ => format!("{} % 5u", self.word(1)),
        };
        self.counters.push(counter.clone());
        let body = self.block(depth - 1);
        self.counters.pop();
        match self.random.bool() {
            true => format!("for (var {counter} = 0u; {counter} < {end}; {counter}++) {{ {body} }}\n"),
            false => format!(
                "var {counter} = 0u; loop {{ {body} continuing {{ {counter}++; break if {counter} >= {end}; }} }}\n"
            ),
        }
    }

    fn statement(&mut self, depth: u32) -> String {
        match self.random.u8(..if depth == 0 { 7 } else { 13 }) {
            0 if !self.counters.is_empty() => {
                format!("if {} {{ {}; }}\n", self.truth(0), self.pick(&["break", "continue"]))
            }
            1 if self.random.u8(..3) == 0 => {
                format!("if {} {{ return x ^ vec4u({}); }}\n", self.truth(1), self.word(1))
            }
            2 if self.counters.len() < 2
                && let Some(callee) = self.callee.clone() =>
            {
                format!("x ^= {callee}(x.yzwx, n, &y);\n")
            }
            3 => "{ let swapped = x.x; x.x = x.y; x.y = y; y = swapped; }\n".into(),
            0..7 => format!("{} {}= {};\n", self.place(), self.pick(&["", "+", "^"]), self.word(2)),
            7 => format!("if {} {{ {} }}\n", self.truth(1), self.block(depth - 1)),
            8 => format!("if {} {{ {} }} else {{ {} }}\n", self.truth(1), self.block(depth - 1), self.block(depth - 1)),
            9 => {
                let [first, second, third] = [(); 3].map(|()| self.block(depth - 1));
                let (selector, early) = (self.word(1), self.truth(0));
                format!(
                    "switch {selector} % 5u {{ case 0u, 3u: {{ {first} }} default: {{ if {early} {{ break; }} {second} }} case 1u: {{ {third} }} }}\n"
                )
            }
            _ => self.repeat(depth),
        }
    }

    fn function(&mut self, name: &str, depth: u32) -> String {
        let body: String = (0..3).map(|_| self.block(depth)).collect();
        format!(
            "fn {name}(given: vec4u, n: vec4u, outer: ptr<function, u32>) -> vec4u {{
                var x = given; var y = 3u; var zero = 0u; var list = array(1u, n.z, 3u, given.x, 5u);
                {body}
                return x + vec4u(y, list[0] ^ list[1], list[2] ^ list[3], list[4]);
            }}\n"
        )
    }
}

/// `entry_{index}`, of two `vec4u`, with what it calls. It uses `shared_word` and `words`.
pub fn random_function(index: u32, random: &mut Rng) -> String {
    let mut writer = Writer { random, counters: Vec::new(), callee: None, names: 0 };
    let (inner, outer) = (format!("inner_{index}_"), format!("outer_{index}_"));
    let inner_text = writer.function(&inner, 1);
    writer.callee = Some(inner);
    format!(
        "{inner_text}{}fn entry_{index}(given: vec4u, n: vec4u) -> vec4u {{
            var word = n.w;
            let result = {outer}(given, n, &word);
            return result + vec4u(word, shared_word, 0u, given.w);
        }}\n",
        writer.function(&outer, 3)
    )
}
